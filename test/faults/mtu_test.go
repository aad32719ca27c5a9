package faults

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/kelpie/kelpie/test/rig"
)

// The faults stay in place while the guest writes, so it goes on only if the nodes get
// round them. How soon it does is for make measure.
func TestF28GuestsGoOnWhenLargePacketsAreDropped(t *testing.T) {
	for _, limit := range []int{1500, 1000} { // Clamped connections pass, or do not.
		t.Run(fmt.Sprint("over ", limit, " bytes"), func(t *testing.T) {
			network := rig.NewNetwork(t)
			c := rig.NewCluster(t, 3, network.Attach, network.Jumbo)
			c.Any().Run("volume", "create", "a", "1G")
			for round, onPort := range []bool{true, false} {
				leader := c.Leader()
				others := slices.DeleteFunc(slices.Clone(c.Nodes), func(n *rig.Node) bool { return n == leader })
				gateway := others[0]
				client := gateway.Open("a")
				before := scatter(t, client, byte(2*round), 20)

				bad := others[1]
				if onPort {
					bad = leader
					network.LimitPort(bad, limit)
				} else {
					network.DropLarge(gateway, bad, limit)
				}
				during := scatter(t, client, byte(2*round+1), 20)
				before(client)
				rig.Await(t, "status to name the link", func() bool {
					return slices.ContainsFunc(gateway.Status().Problems, func(p string) bool {
						return strings.Contains(p, "large packets") && strings.Contains(p, bad.Name) && strings.Contains(p, gateway.Name)
					})
				})
				t.Log(gateway.Try("status").Stdout)

				network.Heal()
				rig.Check(t, client.Close())
				gateway.Run("cluster", "wait", "--timeout", (rig.Patience * 3 / 4).String())
				reader := bad.Open("a")
				during(reader)
				rig.Check(t, reader.Close())
			}
		})
	}
}
