package nbd

import (
	"context"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// paced is a Backend whose devices all pace by one function.
type paced struct {
	Backend
	Device
	pace func(write bool, bytes int64) time.Duration
}

func (p paced) Pace(write bool, bytes int64) time.Duration { return p.pace(write, bytes) }

func (p paced) Open(ctx context.Context, peer Peer, name string) (_ Device, err error) {
	p.Device, err = p.Backend.Open(ctx, peer, name)
	return p, err
}

func (r *rig) paceBy(pace func(write bool, bytes int64) time.Duration) {
	r.server.Backend = paced{Backend: r.memory, pace: pace}
}

// holdWrites lets no write in for an hour.
func (r *rig) holdWrites() (due time.Time) {
	due = time.Now().Add(time.Hour)
	r.paceBy(func(write bool, _ int64) time.Duration {
		if !write {
			return 0
		}
		return time.Until(due)
	})
	return due
}

func TestAPacerHearsWhatEachRequestMoves(t *testing.T) {
	type question struct {
		write bool
		bytes int64
	}
	simulate(t, func(r *rig) {
		var mu sync.Mutex
		var asked []question
		r.paceBy(func(write bool, bytes int64) time.Duration {
			mu.Lock()
			defer mu.Unlock()
			asked = append(asked, question{write, bytes})
			return 0
		})
		c := r.opened()
		c.sendAll(pack(
			ask(cmdRead, 0, 1, 0, 1), ask(cmdWrite, 0, 1, 0, 2), "ab", ask(cmdCache, 0, 1, 0, 3), ask(cmdZero, u16(NoHole), 1, 0, 4),
			ask(cmdZero, 0, 1, 0, 5), ask(cmdTrim, 0, 1, 0, 6), ask(cmdFlush, 0, 1, 0, 0), ask(cmdRead, 0, 1, 0, maxPayload+1)))
		synctest.Wait()
		mu.Lock()
		defer mu.Unlock()
		if want := []question{{false, 1}, {true, 2}, {false, 3}, {true, 4}, {true, 0}, {true, 0}}; !slices.Equal(asked, want) {
			t.Errorf("the pacer was asked %v, want %v", asked, want)
		}
	})
}

func TestPacedRequestsLeaveTheMemoryToOthers(t *testing.T) {
	simulate(t, func(r *rig) {
		r.server.memory = newSharedMemory(2 * mib)
		due := r.holdWrites()
		held := []raw{r.opened(), r.opened()} // They would take all of it.
		for _, c := range held {
			c.sendAll(pack(ask(cmdWrite, 0, 1, 0, mib), make([]byte, mib)))
		}
		synctest.Wait()
		other, began := r.opened(), time.Now()
		other.send(ask(cmdRead, 0, 1, 0, mib))
		other.expect(simple(1, 0, make([]byte, mib)))
		wantEqual(r.T, "the other client's wait", time.Since(began), 0)

		time.Sleep(time.Until(due) - time.Second)
		wantEqual(r.T, "requests let in", len(r.calls()), 1)
		for _, c := range held {
			c.expect(simple(1, 0))
		}
	})
}

func TestAPacedRequestDoesNotDelayShutdown(t *testing.T) {
	simulate(t, func(r *rig) {
		r.holdWrites()
		c := r.opened()
		c.send(ask(cmdTrim, 0, 1, 0, 1))
		synctest.Wait()
		began := time.Now()
		must(r.T, <-shutdownWithin(r.server, time.Minute))
		wantEqual(r.T, "the shutdown's time", time.Since(began), 0)
		c.expectEnd()
		r.wantCalls(r.T)
	})
}

func TestAPacedRequestEndsWithItsConnection(t *testing.T) {
	simulate(t, func(r *rig) {
		r.paceBy(func(bool, int64) time.Duration { return probeInterval / 3 })
		c := r.opened()
		c.send(ask(cmdTrim, 0, 1, 0, 1))
		must(r.T, c.Close())
		time.Sleep(probeInterval + probeTimeout)
		r.wantCloses(r.T, false)
		r.wantCalls(r.T)
	})
}
