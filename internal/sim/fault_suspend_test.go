package sim_test

import (
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/sim"
)

func TestF21SuspendedHostWakesWithoutItsLease(t *testing.T) {
	play(t, 3, func(c scene) {
		v := c.Create("a", 8*sim.MiB)
		v.Write(0, sim.Pattern(1, 4096))
		v.Close()
		n := c.follower("n1")
		reader := v.Via(n.Name)
		reader.Read(0, 4096)
		c.Await("a lease", n.Parts().Consensus.Leased)

		resume := c.Suspend(n.Name)
		v.Write(0, sim.Pattern(2, 4096))
		time.Sleep(time.Minute)
		resume()

		read := c.readWaits(reader, 0)
		c.Net.HealAll()
		c.OK(read())
	})
}
