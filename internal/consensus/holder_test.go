package consensus

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kelpie/kelpie/internal/clock"
	"github.com/kelpie/kelpie/internal/ids"
)

func TestGrantThatCrossesARevokeIsIgnored(t *testing.T) {
	l := newLease(clock.NewFake().Read)
	l.renew(t.Context(), func(context.Context) bool {
		l.revoke()
		return true
	})
	if l.held() {
		t.Error("the lease is held after its revoke was acknowledged")
	}
}

func TestLeaseIsCountedFromTheAsking(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newLease(clock.NewFake().Read)
		l.renew(t.Context(), func(context.Context) bool {
			time.Sleep(leaseUse - time.Millisecond)
			return true
		})
		before := l.held()
		time.Sleep(time.Millisecond)
		if after := l.held(); !before || after {
			t.Errorf("held just before its end: %v; at its end: %v", before, after)
		}
	})
}

func TestGrantsResumeAfterTheLastCommand(t *testing.T) {
	g := newGrants(time.Now())
	_, first := g.withhold([]ids.Node{1, 2})
	_, second := g.withhold([]ids.Node{2})
	first()
	if !g.grant(1, time.Now()) || g.grant(2, time.Now()) {
		t.Error("only node 2 should be withheld")
	}
	second()
	if !g.grant(2, time.Now()) {
		t.Error("node 2 is withheld for good")
	}
}

func TestF21LeaseRunsOutWhileGosClockStandsStill(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var uptime time.Duration
		l := newLease(func(int32) time.Duration { return uptime })
		l.renew(t.Context(), func(context.Context) bool { return true })
		before := l.held()
		uptime += time.Minute
		if after := l.held(); !before || after {
			t.Errorf("held before the sleep: %v; after it: %v", before, after)
		}
	})
}
