package sim_test

import (
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/sim"
)

func TestF34DisksTakeTurnsToJoinDuringADrain(t *testing.T) {
	const lag = 100 * time.Millisecond
	play(t, 6, func(c scene) {
		v := c.filled("db", 8)
		c.AwaitHealthy()
		leader, slow := c.Leader(), c.Node("n6")
		c.Net.SetLinkLatency(leader.Name, slow.Name, lag, lag)
		drain := api.ModeChange{Member: api.Member{Node: "n5"}, Mode: api.Draining, On: true}
		c.OK(c.Admin().SetMode(c.Patiently(), drain))

		// A turn is a join and a promotion, and lasts for twice the lag or more.
		var most uint64
		for range 200 {
			before := c.State().Epoch
			time.Sleep(lag)
			most = max(most, uint64(c.State().Epoch-before))
			c.onlyDown()
		}
		if most > 4 {
			c.Errorf("the catalog changed %d times while a node heard of one change", most)
		}
		c.healed(v)
	}, sim.Disks(3))
}
