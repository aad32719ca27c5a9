package wire

import (
	"context"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
)

func TestFullBudgetHoldsBackDataButNotControl(t *testing.T) {
	for _, size := range []int{0, 1 << 20} {
		simulate(t, func(r *rig) {
			a, _ := r.node(1), r.node(2)
			fit := connBudget / (requestCost + size)
			wait := r.flood(a, 2, opHold, fit+10, make([]byte, size))
			time.Sleep(time.Minute) // Far longer than a silent peer is given.
			if held := r.addHeld(0); held != fit {
				r.Errorf("%d requests of %d bytes are being served, want %d", held, size, fit)
			}
			r.within(10*time.Millisecond, func() {
				r.ok(a.Ping(r.Context(), 2))
				_, err := CallJSON[int, int](r.Context(), a, 2, opEcho, 1)
				r.ok(err)
			})
			close(r.release)
			wait()
		})
	}
}

func TestAllPeersShareOneBudget(t *testing.T) {
	simulate(t, func(r *rig) {
		r.node(1)
		for peer := range ids.Node(6) {
			defer r.flood(r.node(peer+2), 1, opHold, connBudget/requestCost, nil)()
		}
		time.Sleep(10 * time.Second)
		if held := r.addHeld(0); held != laneBudget/requestCost {
			r.Errorf("%d requests are being served, want %d", held, laneBudget/requestCost)
		}
		close(r.release)
	})
}

func TestHandlersThatCallEachOtherWithFullBudgetsDoNotDeadlock(t *testing.T) {
	simulate(t, func(r *rig) {
		callBack := func(e *Endpoint) {
			e.Handle(opCustom, func(ctx context.Context, from ids.Node, _ Message) (Message, error) {
				time.Sleep(time.Second)
				ctx, cancel := context.WithTimeout(ctx, time.Minute)
				defer cancel()
				return e.Call(ctx, from, opEcho, nil)
			})
		}
		a, b := r.node(1, callBack), r.node(2, callBack)
		defer r.flood(a, 2, opCustom, connBudget/requestCost+10, nil)()
		defer r.flood(b, 1, opCustom, connBudget/requestCost+10, nil)()
	})
}

func TestPeerThatTakesNoRepliesKeepsNoneOfTheSharedBudget(t *testing.T) {
	simulate(t, func(r *rig) {
		b := r.node(2)
		c := r.greeted(r.identity(1), laneData)
		for range 40 {
			r.ok(frame{kind: kindRequest, op: opEcho, body: [][]byte{make([]byte, 100<<10)}}.writeTo(c.tls))
		}
		time.Sleep(time.Second)
		r.budgetIsWhole(b)
	})
}

func TestPeerThatFreezesInMidFrameGivesItsBudgetBack(t *testing.T) {
	simulate(t, func(r *rig) {
		b := r.node(2)
		c := r.greeted(r.identity(1), laneData)
		must(c.tls.Write(rawHeader(kindRequest, 0, MaxBody)))
		time.Sleep(pieceTimeout + time.Second)
		r.budgetIsWhole(b)
	})
}

func (r *rig) budgetIsWhole(e *Endpoint) {
	r.Helper()
	if !e.acceptor.server.budgets[laneData].TryAcquire(laneBudget) {
		r.Error("part of the lane's budget is still taken")
	}
}
