package wire

import (
	"bytes"
	"context"
	"errors"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/ids"
)

// onBothNetworks runs a test in the simulator, and on loopback.
func onBothNetworks(t *testing.T, test func(r *rig)) {
	t.Run("simulated", func(t *testing.T) { simulate(t, test) })
	t.Run("loopback", func(t *testing.T) { test(newRig(t, nil)) })
}

func TestMessagesOfEverySizeArriveWhole(t *testing.T) {
	onBothNetworks(t, func(r *rig) {
		a, _ := r.node(1), r.node(2)
		for _, to := range []ids.Node{1, 2} {
			for _, body := range []int{0, 1, 4096, chunkSize, pieceSize + 1} {
				r.echo(a, to, 0, body)
				r.echo(a, to, 33, body)
			}
			r.echo(a, to, MaxHead, MaxBody)
		}
	})
}

func TestConcurrentCallsGetTheirOwnRepliesOnOneConnection(t *testing.T) {
	onBothNetworks(t, func(r *rig) {
		a, b := r.node(1), r.node(2)
		var all sync.WaitGroup
		for i := range 50 {
			all.Go(func() {
				for j := range 10 {
					r.echo(a, 2, i, i*j*401)
				}
			})
		}
		all.Wait()
		if openConns(b) != 1 {
			r.Errorf("%d connections, want 1", openConns(b))
		}
	})
}

func TestHandlerSeesTheCallerAndItsOwnAlignedCopy(t *testing.T) {
	simulate(t, func(r *rig) {
		scribble := custom(func(_ context.Context, from ids.Node, req Message) (Message, error) {
			if from != 1 || !buffer.Aligned(req.Bytes()) {
				r.Errorf("from node %d, aligned %v", from, buffer.Aligned(req.Bytes()))
			}
			clear(req.Head)
			clear(req.Bytes())
			return Message{}, nil
		})
		a, _ := r.node(1, scribble), r.node(2, scribble)
		for _, to := range []ids.Node{1, 2} {
			head, body := pattern(8), pattern(8192)
			_, err := a.Call(r.Context(), to, opCustom, head, body)
			if err != nil || !bytes.Equal(head, pattern(8)) || !bytes.Equal(body, pattern(8192)) {
				r.Errorf("node %d changed the caller's memory, or failed: %v", to, err)
			}
		}
	})
}

func TestErrorsLeaveTheConnectionUsable(t *testing.T) {
	simulate(t, func(r *rig) {
		faulty := custom(func(_ context.Context, _ ids.Node, req Message) (Message, error) {
			if req.Body == nil {
				return Message{Head: make([]byte, MaxHead+1)}, nil
			}
			return Message{}, errors.New(string(req.Bytes()))
		})
		a, _ := r.node(1, faulty), r.node(2, faulty)
		wait := r.flood(a, 2, opHold, 1, nil)
		for _, to := range []ids.Node{1, 2} {
			r.remote(call(r.Context(), a, to, opCustom, []byte("disk on fire")), "disk on fire")
			r.remote(call(r.Context(), a, to, opCustom, bytes.Repeat([]byte("long"), MaxHead)), "longlong")
			r.remote(call(r.Context(), a, to, opCustom), "over the limits")
			r.remote(call(r.Context(), a, to, 0x0777), "0x0777 is not known")
			err := call(r.Context(), a, to, opEcho, make([]byte, MaxBody), []byte{1})
			if err == nil || errors.Is(err, ErrUnreachable) {
				r.Errorf("an oversized request gave %v", err)
			}
		}
		r.fails(a.Ping(r.Context(), 9), ErrUnreachable, "address is not known")
		close(r.release)
		wait()
	})
}

func TestJSONCalls(t *testing.T) {
	simulate(t, func(r *rig) {
		upper := func(e *Endpoint) {
			HandleJSON(e, opCustom, func(_ context.Context, _ ids.Node, q string) (string, error) {
				if q == "" {
					return "", errors.New("nothing to do")
				}
				return strings.ToUpper(q), nil
			})
		}
		a, _ := r.node(1, upper), r.node(2, upper)
		for _, to := range []ids.Node{1, 2} {
			for _, size := range []int{1, 2 * maxControlRequest} {
				got, err := CallJSON[string, string](r.Context(), a, to, opCustom, strings.Repeat("k", size))
				if err != nil || got != strings.Repeat("K", size) {
					r.Errorf("got %.10q, %v", got, err)
				}
			}
			_, err := CallJSON[string, string](r.Context(), a, to, opCustom, "")
			r.remote(err, "nothing to do")
			_, err = CallJSON[int, string](r.Context(), a, to, opCustom, 7)
			r.remote(err, "decode request")
		}
	})
}

func TestCancelledCallLetsGoOfItsMemoryAndSparesOtherCalls(t *testing.T) {
	simulate(t, func(r *rig) {
		const size = 4 << 20
		arrived := make(chan bool, 2)
		a, _ := r.node(1), r.node(2, custom(func(_ context.Context, _ ids.Node, req Message) (Message, error) {
			arrived <- bytes.Equal(req.Bytes(), pattern(size))
			return Message{}, nil
		}))
		wait := r.flood(a, 2, opHold, 1, nil)
		r.echo(a, 2, 1, 1)

		r.net.Cut("n1", "n2")
		for range 2 { // The first stalls in mid-frame; the second finds the queue full.
			body := pattern(size)
			r.within(time.Second, func() {
				r.fails(call(r.timeout(time.Second), a, 2, opCustom, body), context.DeadlineExceeded, "")
			})
			clear(body)
		}
		r.net.HealAll()
		r.echo(a, 2, 1, 1)
		close(r.release)
		wait()
		time.Sleep(time.Second)
		if len(arrived) != 1 || !<-arrived {
			r.Error("want the first request intact, and the second dropped")
		}
	})
}

func TestIdleEndpointsSendNothingAndCountTheirTraffic(t *testing.T) {
	simulate(t, func(r *rig) {
		a, b := r.node(1), r.node(2)
		r.echo(a, 2, 10, 1<<20)
		r.ok(a.Ping(r.Context(), 2))
		sent, received := a.Traffic()
		time.Sleep(time.Hour)
		onWire, offWire := r.net.Traffic("n1")
		if sent != onWire || received != offWire || sent < 1<<20 {
			r.Errorf("counted %d and %d; an hour later the network had carried %d and %d", sent, received, onWire, offWire)
		}
		if openConns(b) != 2 {
			r.Errorf("%d connections are left of 2", openConns(b))
		}
	})
}

func TestCloseEndsHandlersAndCalls(t *testing.T) {
	simulate(t, func(r *rig) {
		a, b := r.node(1), r.node(2)
		var all sync.WaitGroup
		for range 100 {
			all.Go(func() { r.fails(call(r.Context(), a, 2, opHold), ErrUnreachable, "") })
			all.Go(func() { r.fails(call(r.Context(), b, 1, opHold), ErrUnreachable, "shutting down") })
		}
		time.Sleep(time.Second)
		r.ok(b.Close())
		all.Wait()
		time.Sleep(time.Second)
		if held := r.addHeld(0); held != 0 {
			r.Errorf("%d handlers outlive their connections", held)
		}
		r.fails(b.Ping(r.Context(), 1), ErrUnreachable, "shutting down")
		r.fails(b.Ping(r.Context(), 2), ErrUnreachable, "shutting down")
	})
}
