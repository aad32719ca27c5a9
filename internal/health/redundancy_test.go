package health

import (
	"testing"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
)

var fourPlusTwo = catalog.Scheme{K: 4, M: 2}

func (r *rig) lose(n ids.Node) {
	r.kill(n)
	r.eject(n)
}

func TestCodeStopsWritingBeforeItStopsReading(t *testing.T) {
	r := newRig(t, 6)
	r.createWith("db", GiB, fourPlusTwo)
	r.lose(6)
	r.want(api.Degraded, "n6 is down", `shards are missing from volume "db": some parts have 5 of 6 shards in sync and up`)
	r.lose(5)
	r.want(api.Unavailable, "cannot take writes: they wait for disk n5:/d\n", "n5 is down", "n6 is down", "6 shards need 6 zones, and the working disks are in 4")
	r.lose(4)
	r.want(api.Unavailable, "can be neither read nor written: they wait for disk n4:/d, disk n5:/d\n",
		"n4 is down", "n5 is down", "n6 is down", "with fewer than 4 shards")
}

func TestShardOnTwoDisksCountsOnce(t *testing.T) {
	r := newRig(t, 4)
	group := r.createWith("db", MiB, catalog.Scheme{K: 2, M: 1}).Group(0)
	home := r.State.Group(group).Home
	spare := 1 + 2 + 3 + 4 - home[0] - home[1] - home[2]
	r.apply(catalog.Place{Homes: map[ids.Group][]ids.Disk{group: {spare, home[1], home[2]}}})
	r.apply(catalog.Join{Disk: spare, Groups: []ids.Group{group}})
	r.apply(catalog.Promote{Disk: spare, Groups: map[ids.Group]ids.Epoch{group: r.State.Epoch}})
	r.kill(ids.Node(home[1]))
	r.kill(ids.Node(home[2]))
	r.want(api.Unavailable, "neither read nor written", "is down", "is down", "1 of 3 shards")
}

func TestRecoveredCodeSaysWhatIsLeft(t *testing.T) {
	r := newRig(t, 6)
	r.createWith("db", GiB, fourPlusTwo)
	r.apply(catalog.Recover{Nodes: []ids.Node{5, 6}})
	r.kill(5)
	r.kill(6)
	r.want(api.Degraded, "4 of 6 shards")
	r.apply(catalog.Recover{Nodes: []ids.Node{4}})
	r.kill(4)
	r.want(api.Unavailable, "cannot take writes: a recovery left too few of their shards", "6 shards need 6 zones", "too many of their in-sync shards were given up")
}

func TestLostBlockOfACodeNamesItsStripe(t *testing.T) {
	r := newRig(t, 6)
	v := r.createWith("db", GiB, fourPlusTwo)
	r.report(1, func(r *Report) { r.Damage = []Damage{{v.ID, 8192, 4096}} })
	r.want(api.Degraded, "too few good shards are left to decode: 4 KiB at offset 8192\nReading them fails. Write them again")
}
