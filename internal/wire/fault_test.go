package wire

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
)

// persist repeats a call, with a short deadline, until it succeeds.
func (r *rig) persist(e *Endpoint, to ids.Node) {
	for range 1000 {
		if call(r.timeout(200*time.Millisecond), e, to, opEcho) == nil {
			return
		}
		time.Sleep(10 * time.Millisecond)
	}
}

func TestSilentPeerFailsCallsAndIsUsedAgainSoonAfterHealing(t *testing.T) {
	for _, cut := range [][2]string{{"n1", "n2"}, {"n2", "n1"}} {
		simulate(t, func(r *rig) {
			a, _ := r.node(1), r.node(2)
			r.echo(a, 2, 1, 1)
			r.net.Cut(cut[0], cut[1])
			r.within(4*time.Second, func() { r.fails(call(r.timeout(time.Minute), a, 2, opEcho), errSilent, "") })
			err := call(r.Context(), a, 2, opEcho)
			if r.fails(err, ErrUnreachable, "no answer from n2:7000"); errors.Is(err, context.DeadlineExceeded) {
				r.Error("the dial's deadline looks like the caller's")
			}
			r.net.HealAll()
			r.within(backOff+50*time.Millisecond, func() { r.persist(a, 2) })
		})
	}
}

func TestCallsWithShortDeadlinesStillEndADeadConnection(t *testing.T) {
	simulate(t, func(r *rig) {
		a, _ := r.node(1), r.node(2)
		r.echo(a, 2, 1, 1)
		r.net.Crash("n2", true)
		for range 5 {
			_ = call(r.timeout(time.Millisecond), a, 2, opEcho)
			time.Sleep(time.Second)
		}
		if openConns(a) != 0 {
			r.Error("the connection is still open")
		}
	})
}

func TestSlowHandlerAndSlowLinkAreNotSilence(t *testing.T) {
	simulate(t, func(r *rig) {
		a, _ := r.node(1), r.node(2)
		wait := r.flood(a, 2, opHold, 1, nil)
		time.Sleep(time.Minute)
		r.net.SetLatency(time.Second/2, time.Second/2) // A window each half second.
		r.echo(a, 2, 0, 8<<20)
		close(r.release)
		wait()
	})
}

func TestRestartedPeerIsUsedAgainAtOnce(t *testing.T) {
	for _, silent := range []bool{false, true} {
		simulate(t, func(r *rig) {
			a, _ := r.node(1), r.node(2)
			r.echo(a, 2, 1, 1)
			r.net.Crash("n2", silent)
			time.Sleep(time.Minute)
			r.node(2)
			r.within(50*time.Millisecond, func() { r.persist(a, 2) })
		})
	}
}

func TestNodeAtANewAddressIsFoundOnceItHasDialled(t *testing.T) {
	for _, connected := range []bool{false, true} {
		simulate(t, func(r *rig) {
			a, _ := r.node(1), r.node(2)
			if connected {
				r.echo(a, 2, 1, 1)
			}
			r.net.Crash("n2", true)
			_ = call(r.timeout(time.Millisecond), a, 2, opEcho) // Leaves a dial or a call hanging.
			r.ok(r.start(r.config(2, "elsewhere:7001")).Ping(r.Context(), 1))
			r.within(10*time.Millisecond, func() { r.echo(a, 2, 1, 1) })
		})
	}
}

func TestDelayedHelloDoesNotBringBackAnOldAddress(t *testing.T) {
	simulate(t, func(r *rig) {
		b := r.node(2)
		old := r.stranger(must(r.identity(1).Certificate()))
		r.ok(r.start(r.config(1, "new:7000")).Ping(r.Context(), 2))
		must(old.greet(newHello(laneControl, "old:7000")))
		r.echo(b, 1, 1, 1)
	})
}

type countingNetwork struct {
	Network
	dials atomic.Int32
}

func (n *countingNetwork) Dial(ctx context.Context, addr string) (net.Conn, error) {
	n.dials.Add(1)
	return n.Network.Dial(ctx, addr)
}

func TestCallsShareADialAndFailFastAfterIt(t *testing.T) {
	simulate(t, func(r *rig) {
		config := r.listed(1)
		network := &countingNetwork{Network: config.Network}
		config.Network = network
		a := r.start(config)
		r.addresses.Store(ids.Node(2), "n2:7000")
		var all sync.WaitGroup
		for range 20 {
			all.Go(func() { r.fails(a.Ping(r.Context(), 2), ErrUnreachable, "refused") })
		}
		all.Wait()
		r.within(0, func() { r.fails(a.Ping(r.Context(), 2), ErrUnreachable, "refused") })
		if network.dials.Load() != 1 {
			r.Errorf("%d dials, want 1", network.dials.Load())
		}
		r.ok(r.node(2).Ping(r.Context(), 1)) // Hearing from it ends the back-off.
		r.ok(a.Ping(r.Context(), 2))
	})
}

type exhaustedListener struct {
	net.Listener
	failures int
}

func (l *exhaustedListener) Accept() (net.Conn, error) {
	if l.failures--; l.failures >= 0 {
		return nil, syscall.EMFILE
	}
	return l.Listener.Accept()
}

func TestAcceptSurvivesAShortageOfDescriptors(t *testing.T) {
	simulate(t, func(r *rig) {
		config := r.listed(2)
		config.Listener = &exhaustedListener{config.Listener, 2 * maxHandshakes}
		r.start(config)
		time.Sleep(2 * maxHandshakes * acceptPause)
		r.echo(r.node(1), 2, 1, 1)
	})
}

func TestRandomFaultsNeverMixUpOrRepeatCalls(t *testing.T) {
	simulate(t, func(r *rig) {
		var seen sync.Map
		once := custom(func(_ context.Context, _ ids.Node, req Message) (Message, error) {
			if _, again := seen.LoadOrStore(string(req.Head), true); again {
				r.Errorf("request %x ran twice", req.Head)
			}
			time.Sleep(rand.N(20 * time.Millisecond))
			return req, nil
		})
		nodes := []*Endpoint{r.node(1, once), r.node(2, once), r.node(3, once)}
		var callers sync.WaitGroup
		for i := range 12 {
			callers.Go(func() { r.callThroughFaults(nodes[i%3], byte(i)) })
		}
		faults := []func(a, b string){r.net.Cut, r.net.Heal, r.net.Heal, r.net.Heal, r.net.Reset}
		for range 300 {
			faults[rand.N(len(faults))](host(1+rand.N[ids.Node](3)), host(1+rand.N[ids.Node](3)))
			time.Sleep(rand.N(200 * time.Millisecond))
		}
		callers.Wait()
		r.net.HealAll()
		time.Sleep(10 * time.Second)
		for i, e := range nodes {
			r.echo(e, ids.Node((i+1)%3+1), 1, 1)
		}
		for _, e := range nodes {
			r.budgetIsWhole(e)
		}
	})
}

func (r *rig) callThroughFaults(e *Endpoint, caller byte) {
	for i := range byte(100) {
		head, body := []byte{caller, i}, pattern(rand.N(1<<rand.N(20)))
		reply, err := e.Call(r.timeout(rand.N(time.Second)), 1+rand.N[ids.Node](3), opCustom, head, body)
		switch {
		case errors.Is(err, ErrUnreachable), errors.Is(err, context.DeadlineExceeded):
		case err != nil, string(reply.Head) != string(head), string(reply.Bytes()) != string(body):
			r.Errorf("request %x got the reply %x, and error %v", head, reply.Head, err)
		}
		reply.Body.Release()
		time.Sleep(rand.N(300 * time.Millisecond))
	}
}
