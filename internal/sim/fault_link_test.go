package sim_test

import (
	"cmp"
	"fmt"
	"maps"
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/sim"
	"github.com/kelpie/kelpie/internal/spelling"
)

// longestLinkStall is how long a link that drops large packets may hold a guest up.
const longestLinkStall = 5 * time.Second

// The largest segments that a bad link passes.
const (
	standardMSS = 1460 // Clamped connections work.
	tinyMSS     = 1000 // Not even a handshake does.
)

// badLink is between a node and one peer or, if that is "", all the others. It names
// them by their roles: "leader", "gateway" and "other".
type badLink struct{ node, peer string }

func TestF28GuestsGoOnWhenALinkDropsLargePackets(t *testing.T) {
	links := []badLink{{"other", ""}, {"leader", ""}, {"gateway", "other"}, {"gateway", "leader"}, {"leader", "other"}}
	for _, limit := range []int{standardMSS, tinyMSS} {
		for _, link := range links {
			for _, way := range []string{"in", "out", "both"} {
				if way == "both" && link.peer != "" {
					continue
				}
				t.Run(fmt.Sprintf("%d %s-%s %s", limit, link.node, cmp.Or(link.peer, "all"), way), func(t *testing.T) {
					play(t, 4, func(c scene) { c.dropLargePackets(link, way, limit) })
				})
			}
		}
	}
}

func (c scene) dropLargePackets(link badLink, way string, limit int) {
	names := map[string]string{"leader": c.Leader().Name, "gateway": c.follower().Name}
	names["other"] = c.follower(names["gateway"]).Name
	v := c.filled("db", 16)
	v.Close()
	v = v.Via(names["gateway"])
	finish := c.guest(v, 16)
	// With one copy, the gateway has to read from every node.
	scattered := c.CreateCopies("scattered", 32*ids.ObjectSize, 1)
	c.fill(scattered, 1, 32, 16*sim.KiB)
	scattered.Close()
	time.Sleep(time.Second)

	bad := names[link.node]
	for _, n := range c.Nodes() {
		if n.Name == bad || link.peer != "" && n.Name != names[link.peer] {
			continue
		}
		if way != "out" {
			c.Net.DropLarge(n.Name, bad, limit)
		}
		if way != "in" {
			c.Net.DropLarge(bad, n.Name, limit)
		}
	}
	c.Tracef("%v drops large packets", link)
	time.Sleep(2 * time.Second)
	// The catalog has to cross the link too.
	another := api.NewVolume{Name: "other", SizeBytes: sim.MiB, Scheme: spelling.Of(catalog.Scheme{Copies: 2})}
	_, err := c.Node(names["gateway"]).Admin().CreateVolume(c.Patiently(), another)
	c.OK(err)
	reader := scattered.Via(names["gateway"])
	for i := range ids.Index(32) {
		_, _ = reader.TryRead(c.Within(500*time.Millisecond), i.Offset(), 16*sim.KiB) // Its only copy may be cut off.
	}
	time.Sleep(10 * time.Second)

	if link.peer == "" {
		c.tells(names["gateway"], "the links between "+bad+" and", "drop large packets")
	} else if link.node == "gateway" {
		c.tells(names["gateway"], "the link between", bad, names[link.peer], "drops large packets")
	}
	before := c.State()
	for range 80 {
		time.Sleep(250 * time.Millisecond)
		if !maps.EqualFunc(before.Disks, c.State().Disks, func(a, b catalog.Disk) bool { return a.Fault == b.Fault }) {
			c.Fatalf("while the fault stayed as it was, the disks went from %v to %v", before.Disks, c.State().Disks)
		}
	}
	c.Net.HealAll()
	c.AwaitHealthy()
	finish(longestLinkStall)
	c.healed(v)
}

func TestF28EveryGuestIsServedWhenNoPortTakesJumboFrames(t *testing.T) {
	play(t, 3, func(c scene) {
		v := c.filled("db", 16)
		finish := c.guest(v, 16)
		for _, from := range c.Nodes() {
			for _, to := range c.Nodes() {
				c.Net.DropLarge(from.Name, to.Name, standardMSS)
			}
		}
		time.Sleep(10 * time.Second)
		c.Kill("n3")
		c.PowerOn("n3") // Its very handshakes are dropped.
		time.Sleep(20 * time.Second)
		finish(longestLinkStall)
		c.says(api.Degraded, "drop large packets, so small ones are sent")
		if s := c.status(); !s.Quorum || s.Moving.Groups > 0 {
			c.Errorf("status is %+v", s)
		}
		c.CheckEveryCopy(v)
	})
}
