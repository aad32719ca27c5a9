package rates

import (
	"math"
	"slices"
	"testing"

	"github.com/kelpie/kelpie/api"
)

// reads is a volume that has served count reads of 4 KiB, each in 100 µs.
func reads(id, name string, count int64) api.IO {
	r := api.Requests{Count: count, Bytes: count * 4096, Seconds: float64(count) * 100e-6}
	r.Latencies[1] = count
	return api.IO{ID: id, Name: name, Read: r}
}

func node(name string, uptime float64, volumes ...api.IO) api.NodeTraffic {
	return api.NodeTraffic{Name: name, UptimeSeconds: uptime, Volumes: volumes}
}

func traffic(nodes ...api.NodeTraffic) api.Traffic { return api.Traffic{Nodes: nodes} }

func TestEachNodeIsTimedByItsOwnClock(t *testing.T) {
	c := Between(
		traffic(node("n1", 10, reads("1", "a", 100)), node("n2", 500, reads("2", "b", 1000))),
		traffic(node("n1", 12, reads("1", "a", 300)), node("n2", 504, reads("2", "b", 3000))))
	if len(c.Volumes) != 2 || c.Volumes[0].Name != "b" || c.Volumes[0].Read.Requests != 500 || c.Nodes[1].Read.Requests != 100 {
		t.Errorf("got %+v", c)
	}
	if r := c.Total.Read; r.Requests != 600 || r.Bytes != 600*4096 || math.Abs(r.MeanSeconds-100e-6) > 1e-12 || c.Total.Write != (Rate{}) {
		t.Errorf("the total is %+v", c.Total)
	}
}

func TestCountersThatBeginAgainMakeNoSpike(t *testing.T) {
	for story, c := range map[string]struct{ before, after api.IO }{
		"renamed":          {reads("1", "old", 1e6), reads("1", "a", 1e6+10)},
		"reopened":         {reads("1", "a", 1e6), reads("1", "a", 10)},
		"made again":       {reads("1", "a", 5), reads("2", "a", 10)},
		"opened just then": {reads("9", "other", 5), reads("1", "a", 10)},
	} {
		if got := Between(traffic(node("n1", 1, c.before)), traffic(node("n1", 2, c.after))).Total.Read.Requests; got != 10 {
			t.Errorf("a volume that was %s has %v reads a second", story, got)
		}
	}
}

func TestNodeWithoutTwoReadingsHasNoFigures(t *testing.T) {
	after := traffic(node("back", 900, reads("1", "a", 1e6)), node("restarted", 1, reads("2", "b", 5)))
	after.Silent = []string{"gone"}
	c := Between(traffic(node("gone", 7), node("restarted", 7)), after)
	if !slices.Equal(c.Silent, []string{"back", "gone", "restarted"}) || len(c.Nodes) > 0 || c.Total != (IO{}) {
		t.Errorf("got %+v", c)
	}
}

func TestP99FindsTheSlowFew(t *testing.T) {
	for _, c := range []struct {
		class       int
		slow        int64
		least, most float64
	}{{10, 5, 64e-6, 128e-6}, {10, 20, 0.032, 0.066}, {19, 20, 16, 17}} {
		io := reads("1", "a", 1000)
		io.Read.Latencies[1] -= c.slow
		io.Read.Latencies[c.class] = c.slow
		if got := Between(traffic(node("n1", 1)), traffic(node("n1", 2, io))).Total.Read.P99Seconds; got < c.least || got > c.most {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}
