package catalog

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/kelpie/kelpie/internal/ids"
)

var (
	twoPlusOne  = Scheme{K: 2, M: 1}
	fourPlusTwo = Scheme{K: 4, M: 2}
)

// codedRig follows one group of a code. At first, disk n has shard n-1.
type codedRig struct {
	*rig
	id ids.Group
}

func newCodedRig(t tester, nodes int, scheme Scheme) codedRig {
	r := codedRig{newRig(t, nodes), ids.NewGroup(scheme.ID(), 0)}
	r.do(r.creationWith("db", scheme))
	return r
}

func (r codedRig) group() *Group { return r.State().Group(r.id) }

func (r codedRig) move(home ...ids.Disk) { r.do(Place{map[ids.Group][]ids.Disk{r.id: home}}) }

// expectShards takes the in-sync disks in order, each as disk:shard.
func (r codedRig) expectShards(want string) {
	r.Helper()
	var held []string
	for _, d := range slices.Sorted(slices.Values(r.group().InSync)) {
		held = append(held, fmt.Sprintf("%d:%d", d, r.group().ShardOf(d)))
	}
	r.expect("shards", strings.Join(held, " "), want)
}

func (r codedRig) expectHome(want ...ids.Disk) {
	r.Helper()
	r.expect("home", r.group().Home, want)
}

func TestDisksKeepTheirShardsWhateverOrderTheyArePlacedIn(t *testing.T) {
	r := newCodedRig(t, 4, twoPlusOne)
	r.move(3, 1, 2)
	r.expectHome(1, 2, 3)
	r.move(4, 3, 1)
	r.expectHome(1, 4, 3)
	r.expectShards("1:0 2:1 3:2")
}

func TestMovedShardStaysUntilItsNewDiskHasIt(t *testing.T) {
	r := newCodedRig(t, 5, twoPlusOne)
	r.move(1, 4, 5)
	r.shed()
	r.expectShards("1:0 2:1 3:2")
	r.catchUp(5)
	r.expectShards("1:0 2:1 3:2 5:2")
	r.expect("worth", r.group().Worth(AnyDisk), 3)
	r.shed()
	r.expectShards("1:0 2:1 5:2")
	r.catchUp(4)
	r.shed()
	r.expectShards("1:0 4:1 5:2")
	r.expect("former disks", len(r.group().Former), 0)
}

func TestDiskThatComesHomeAgainHasItsOldShard(t *testing.T) {
	r := newCodedRig(t, 4, twoPlusOne)
	r.move(1, 2, 4)
	r.move(3, 4, 2)
	r.expectHome(4, 2, 3)
	r.expectShards("1:0 2:1 3:2")
}

func TestTwoDisksWithOneShardCannotBothBeHome(t *testing.T) {
	r := newCodedRig(t, 4, twoPlusOne)
	r.move(1, 2, 4)
	r.catchUp(4)
	r.move(1, 3, 4)
	r.expectHome(1, 2, 4)
	r.shed()
	r.move(1, 3, 4)
	r.expectHome(1, 3, 4)
	r.expectShards("1:0 2:1 4:2")
}

func TestJoiningDiskStopsIfItIsGivenAnotherShard(t *testing.T) {
	r := newCodedRig(t, 5, twoPlusOne)
	r.move(1, 2, 4)
	r.do(r.joining(4))
	r.move(1, 5, 4)
	r.expect("joining with the same shard", r.group().Joining, []ids.Disk{4})
	promotion := r.promotion(4)
	r.move(1, 4, 5)
	r.do(promotion)
	r.expect("joining with another", len(r.group().Joining), 0)
	r.expectShards("1:0 2:1 3:2")
}

func TestEjectLeavesAShardToSpareIfThereAreTwo(t *testing.T) {
	for scheme, minimum := range map[Scheme]int{twoPlusOne: 2, {K: 5, M: 1}: 5, fourPlusTwo: 5, {K: 3, M: 3}: 4, {K: 2, M: 4}: 3} {
		r := newCodedRig(t, 6, scheme)
		r.do(down(1, 2, 3, 4, 5, 6))
		r.expect(fmt.Sprint("in sync, of ", scheme), len(r.group().InSync), minimum)
	}
}

func TestShardOnTwoDisksDoesNotMakeUpForAnother(t *testing.T) {
	r := newCodedRig(t, 4, twoPlusOne)
	r.move(1, 2, 4)
	r.catchUp(4)
	r.do(down(1, 2))
	r.expectShards("2:1 3:2 4:2")
	r.refuses(RemoveDisk{unleased, 2}, Conflict, `too few other good shards exist of parts of volume "db"`)
	r.refuses(SetMode{Node: 3, Mode: Draining}, Conflict, `too few shards are up to read parts of volume "db"`)
	r.do(down(3))
	r.expectShards("2:1 4:2")
}

func TestDeadShardGoesOnceAnotherIsRebuilt(t *testing.T) {
	r := newCodedRig(t, 7, fourPlusTwo)
	r.do(down(1), down(2))
	r.expectShards("2:1 3:2 4:3 5:4 6:5")
	r.move(2, 3, 4, 5, 6, 7)
	r.catchUp(7)
	r.shed()
	r.expectShards("3:2 4:3 5:4 6:5 7:0")
}

func TestRecoverVouchesForAnyKShards(t *testing.T) {
	r := newCodedRig(t, 6, fourPlusTwo)
	r.do(Recover{unleased, []ids.Node{1, 3}, nil})
	r.expectShards("2:1 4:3 5:4 6:5")
	r.expect("unvouched with 4", r.group().Unvouched, ids.Volume(0))
	r.do(Recover{unleased, []ids.Node{5}, nil})
	r.expectShards("2:1 4:3 6:5")
	r.expect("unvouched with 3", r.group().Unvouched, r.State().LastVolume)
}
