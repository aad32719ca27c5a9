package usage

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kelpie/kelpie/api"
)

func TestALongSeriesIsThinnedAndKeepsItsRate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		stop := Record(t.Context(), began, Probe{time.Second, func(context.Context) ([]Counter, error) {
			seconds := time.Since(began).Seconds()
			return []Counter{{Total: 7 * seconds}, {Total: seconds, Of: 4 * seconds}}, nil
		}})
		time.Sleep(time.Hour)
		all := stop()
		for i, want := range []float64{7, 25} {
			points := all[i].Points
			if len(points) < maxReadings/2 || len(points) > maxReadings || points[len(points)-1] != [2]float64{3600, want} || points[0][1] != want {
				t.Errorf("series %d is %v", i, points)
			}
		}
	})
}

func TestANodeThatDiesOrRestartsKeepsWhatItDid(t *testing.T) {
	c := NewCluster(api.Client{})
	fetched := func(bytes int64) api.Traffic {
		return api.Traffic{Nodes: []api.NodeTraffic{{Name: "n1", FetchedBytes: bytes}}}
	}
	for _, traffic := range []api.Traffic{fetched(1000), fetched(1100), {}, fetched(20), fetched(23)} {
		c.add(traffic)
	}
	if got := c.totals.Fetched["n1"]; got != 123 {
		t.Errorf("it fetched %d", got)
	}
}
