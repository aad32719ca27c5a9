package main

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/kelpie/kelpie/api"
)

func TestMemberIsReadyOnceItHasAQuorum(t *testing.T) {
	n := newFakeNode(t)
	answer(n, api.GetStatus, api.Status{Member: true}, api.Status{Member: true}, api.Status{Member: true, Quorum: true})
	if awaitReady(t.Context(), api.Client{Dir: n.dir}); len(n.asked()) != 3 {
		t.Error("the node was not taken for ready at its third answer")
	}
}

func TestGuestsAreNotHeldBackForEver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		if awaitReady(t.Context(), api.Client{Dir: "/dev/null/none"}); time.Since(start) != readyPatience {
			t.Errorf("waited for %v", time.Since(start))
		}
	})
}
