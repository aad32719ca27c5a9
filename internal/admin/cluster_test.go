package admin_test

import (
	"bytes"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/admin"
)

func TestHandlerGivesEachRefusalItsStatus(t *testing.T) {
	simulate(t, 0, func(c cluster) {
		handler := admin.Handler(c.start("n1"))
		for _, step := range []struct {
			request, body string
			status        int
			want          string
		}{
			{"GET status", "", http.StatusOK, `"health":"unavailable"`},
			{"GET volume/list", "", http.StatusServiceUnavailable, "not a member"},
			{"POST cluster/init", "", http.StatusOK, ""},
			{"GET volume/list", "", http.StatusOK, "[]"},
			{"POST volume/info", `{"name":"db"}`, http.StatusNotFound, "no volume named"},
			{"POST volume/create", `{"name":"db","size_bytes":-1,"copies":1}`, http.StatusBadRequest, "positive"},
			{"POST volume/create", `{"name":"db","size_bytes":1,"copies":3}`, http.StatusConflict, "needs 3 zones"},
			{"POST cluster/set", `{"rebuild_after_seconds":-1e30}`, http.StatusBadRequest, "negative"},
			{"POST cluster/set", `{"rebuild_after_seconds":0.5}`, http.StatusOK, `"rebuild_after_seconds":0.5`},
			{"POST member/remove", `{"disk":"n1:/none"}`, http.StatusNotFound, "no disk"},
			{"POST member/remove", `{}`, http.StatusBadRequest, "either"},
		} {
			method, path, _ := strings.Cut(step.request, " ")
			w := httptest.NewRecorder()
			handler.ServeHTTP(w, httptest.NewRequest(method, "/v1/"+path, strings.NewReader(step.body)))
			if w.Code != step.status || !strings.Contains(w.Body.String(), step.want) {
				c.Errorf("%s %s: got %d %s", step.request, step.body, w.Code, w.Body)
			}
		}
	})
}

func TestStatusIsRightAtOnceAfterTheLeaderDies(t *testing.T) {
	simulate(t, 3, func(c cluster) {
		c.create("db", 64*MiB, 3)
		c.net.Crash("n1", true)
		s := c.on("n2").Status(c.Context())
		if s.Health != api.Degraded || s.Nodes[0].State != api.Down || s.Leader == "n1" {
			c.Errorf("got %+v", s)
		}
	})
}

func TestWithoutAQuorumReadsAnswerAndChangesFail(t *testing.T) {
	simulate(t, 3, func(c cluster) {
		c.create("db", 64*MiB, 3)
		c.net.Isolate("n1")
		start := time.Now()
		s := c.on("n1").Status(c.Context())
		volumes, err := c.on("n1").Volumes(c.Context())
		if s.Health != api.Unavailable || len(volumes) != 1 || err != nil || time.Since(start) > 3*time.Second {
			c.Errorf("after %v: %+v, %+v, %v", time.Since(start), s, volumes, err)
		}
		if err := c.on("n1").DeleteVolume(c.Context(), db); !api.Is(err, api.NoQuorum) || time.Since(start) > 20*time.Second {
			c.Errorf("after %v: %v", time.Since(start), err)
		}
	})
}

func TestDrainedNodeHoldsNothingAndCanBeRemoved(t *testing.T) {
	simulate(t, 3, func(c cluster) {
		c.create("db", 64*MiB, 2)
		for offset := int64(0); offset < 64*MiB; offset += 4 * MiB {
			c.write(offset, []byte("data"))
		}
		a, n3 := c.on("n1"), api.Member{Node: "n3"}
		c.ok(a.SetMode(c.Context(), api.ModeChange{Member: n3, Mode: api.Draining, On: true}))
		c.refused(a.SetMode(c.Context(), api.ModeChange{Member: n3, Mode: api.Maintenance}), "is draining")
		c.await(func() (bool, any) {
			d, _ := a.Drain(c.Context(), n3)
			return d.Done && d.Draining, d
		})
		if held := c.nodes["n3"].Parts().Stores[0].Groups(); len(held) > 0 {
			c.Errorf("it still holds %v", held)
		}
		c.ok(a.Remove(c.Context(), api.Member{Disk: "n3:/k/d/"}))
		c.awaitRest("n1")
		c.ok(a.Remove(c.Context(), n3))
		c.awaitRest("n1")
	})
}

func TestScrubCountsALostBlockOnceAndNamesASilentNode(t *testing.T) {
	simulate(t, 3, func(c cluster) {
		c.create("db", 64*MiB, 3)
		block := bytes.Repeat([]byte("lost"), 1024)
		c.write(8192, block)
		for name, n := range c.nodes {
			c.ok(n.Parts().Stores[0].Checkpoint())
			c.disks[name].Rot(block)
		}
		r, err := c.on("n2").Scrub(c.Context())
		if err != nil || r.Lost != 1 || len(r.Errors) > 0 || r.Losses[0].Volume != "db" || r.Losses[0].String() != "4 KiB at offset 8192" {
			c.Fatalf("got %+v, %v", r, err)
		}
		c.net.Isolate("n3")
		r, err = c.on("n2").Scrub(c.Context())
		if err != nil || !slices.ContainsFunc(r.Errors, func(e string) bool { return strings.HasPrefix(e, "node n3 was not scrubbed") }) {
			c.Errorf("got %+v, %v", r, err)
		}
	})
}

func TestRecoverSaysWhatItCost(t *testing.T) {
	simulate(t, 3, func(c cluster) {
		c.create("db", 64*MiB, 3)
		c.create("scratch", 1024*MiB, 1)
		c.net.Crash("n2", true)
		c.net.Crash("n3", true)
		time.Sleep(10 * time.Second)
		r, err := c.on("n1").Recover(c.Context())
		c.ok(err)
		if !slices.Equal(r.Nodes, []string{"n2", "n3"}) || r.LastHeard.IsZero() || !slices.Equal(r.FewerCopies, []string{"db"}) ||
			len(r.Unvouched) != 1 || r.Unvouched[0].Volume != "scratch" {
			c.Errorf("got %+v", r)
		}
	})
}
