package catalog

import (
	"fmt"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
)

func TestClusterIsFoundedOnceAndTuned(t *testing.T) {
	r := newRig(t, 1)
	r.refuses(Init{Cluster: 2, Node: nodeNamed("other")}, Conflict, "already")
	r.do(Set{RecoveryRate: new(int64(5))}, Set{ScrubInterval: new(time.Duration(0))})
	r.expect("settings", r.State().Settings, Settings{RebuildAfter: 5 * time.Minute, RecoveryRate: 5})
	r.refuses(Set{RebuildAfter: new(-time.Second)}, Invalid, "negative")
}

func TestTokenWorksUntilItExpires(t *testing.T) {
	r, secret, end := newRig(t, 1), []byte("secret"), noon.Add(time.Hour)
	r.do(AddToken{Token{HashSecret(secret), end}, noon})
	s := r.State()
	r.must(s.CheckToken(secret, noon))
	if s.CheckToken(secret, end) == nil || s.CheckToken([]byte("guess"), noon) == nil {
		t.Error("a late or a wrong secret was accepted")
	}
	later := AddToken{Token{Expires: end.Add(time.Hour)}, end}
	r.do(later)
	r.expect("tokens after the first expired", len(r.State().Tokens), 1)
	for range maxTokens {
		r.do(later)
	}
	r.expect("tokens", len(r.State().Tokens), maxTokens)
}

func TestNodeIsKnownByItsKeyAndNeverComesBack(t *testing.T) {
	r := newRig(t, 2)
	r.do(AddNode{nodeNamed("n2")})
	r.expect("nodes after joining twice", len(r.State().Nodes), 2)
	wiped := Node{Name: "n2", Zone: "n2", PublicKey: []byte("new key")}
	r.refuses(AddNode{wiped}, Conflict, "kelpie node remove n2")
	r.refuses(AddNode{nodeNamed("n 3")}, Invalid, "not a valid node name")
	r.expect("another key is refused", Refused(r.State().CheckKey(2, wiped.PublicKey), Conflict), true)

	r.do(RemoveNode{unleased, 2}, AddNode{wiped})
	s := r.State()
	n, err := s.NodeNamed("n2")
	r.must(err)
	r.expect("the id of the new n2", n.ID, 3)
	r.expect("the old n2 is refused", Refused(s.CheckKey(2, []byte("n2")), NotFound), true)
	r.must(s.CheckKey(3, wiped.PublicKey))
	r.refuses(announce(2), NotFound, "node 2")
}

func TestNodesAreLimited(t *testing.T) {
	r := newRig(t, 1)
	for i := range MaxNodes - 1 {
		r.do(AddNode{nodeNamed(fmt.Sprint("more", i))})
	}
	r.refuses(AddNode{nodeNamed("last")}, Conflict, "limit of 1000 nodes")
}

func TestAnnounceChangesOnlyLabels(t *testing.T) {
	r := newRig(t, 2)
	r.do(down(2), SetMode{Node: 2, Mode: Maintenance}, announce(2))
	r.do(Announce{Node: 2, Name: "b", Zone: "z", Disks: []Disk{{ID: 9}}})
	s := r.State()
	r.expect("disks", s.DisksOf(2), []ids.Disk{2, 9})
	r.expect("up, mode and name", []any{s.Up(2), s.Nodes[2].Mode, s.Nodes[2].Name}, "[false maintenance b]")
	r.refuses(Announce{Node: 1, Name: "n1", Zone: "n1", Disks: []Disk{{ID: 9}}}, Conflict, `belongs to node "b"`)
	r.refuses(Announce{Node: 1, Name: "b", Zone: "n1"}, Conflict, "already named")
	r.refuses(Announce{Node: 1, Name: "n1"}, Invalid, "zone name")
}

func TestDrainIsRefusedIfItCouldNotFinish(t *testing.T) {
	r := newRig(t, 4)
	r.create("db", 3)
	r.create("scratch", 1)
	r.do(SetMode{Disk: 4, Mode: Draining})
	r.refuses(SetMode{Node: 2, Mode: Draining}, Conflict, `(2) are too few for volume "db"`)
	r.do(SetMode{Disk: 4, Mode: Active}, down(1))
	r.refuses(SetMode{Node: 1, Mode: Draining}, Conflict, `last good copy of parts of volume "scratch"`)
	r.refuses(SetMode{Disk: 9}, NotFound, "not in the cluster")
	r.refuses(SetMode{Node: 1, Mode: "asleep"}, Invalid, "not a mode")
}

func TestRemovalLeavesEnoughCopiesAndFencesWriters(t *testing.T) {
	r := newRig(t, 3)
	db := r.create("db", 3)
	r.do(r.claiming(db, client("a"), 3), down(2))
	r.refuses(RemoveNode{unleased, 3}, Conflict, `volume "db"`)
	r.refuses(RemoveDisk{unleased, 3}, Conflict, `volume "db"`)
	r.do(Revive{Disks: []ids.Disk{2}})
	r.catchUp(2)
	r.do(RemoveNode{unleased, 3})
	r.expectGroup("in sync [1 2], joining []")
	if v := r.volume(db); v.Writer != nil || v.Generation != 2 || len(r.State().Disks) != 2 {
		t.Errorf("the volume is %+v", v)
	}
	r.do(DeleteVolume{db}, RemoveDisk{unleased, 1}, RemoveNode{unleased, 2})
	r.refuses(RemoveNode{unleased, 1}, Conflict, "only node")
}

func TestRemovalSparesGroupsThatNoVolumeHasReachedYet(t *testing.T) {
	r := newRig(t, 2)
	c := r.creation("tiny", 1)
	c.Size = SectorSize
	c.Homes[ids.GroupOf(1, ids.GroupsPerPolicy, 1, 1).Number()] = []ids.Disk{2}
	r.do(c)
	r.refuses(RemoveDisk{unleased, 2}, Conflict, `volume "tiny"`)
}

func TestSnapshotOfAShrunkVolumeStillNeedsItsGroups(t *testing.T) {
	r := newRig(t, 1)
	db := r.create("db", 1)
	r.snapshot(db, "large")
	r.claim(db, client("a"))
	r.do(ResizeVolume{db, SectorSize, gib, 1})
	tail := r.volume(db).Group(100)
	r.expect("volumes", NameVolumes(r.State().VolumesIn(func(id ids.Group, _ *Group) bool { return id == tail })), `volume "db"`)
}

func TestRecoverGoesOnFromTheBestCopyAndSaysSo(t *testing.T) {
	r := newRig(t, 4)
	db := r.create("db", 3)
	r.do(r.claiming(db, client("a"), 4), down(3))
	r.refuses(Recover{unleased, []ids.Node{1, 2, 3}, []ids.Disk{4}}, Conflict, "no disk is left")

	r.do(Recover{Unleased: unleased, Nodes: []ids.Node{1}})
	r.expectGroup("in sync [2], joining []")
	r.expect("unvouched while a copy is in sync", r.State().Group(first).Unvouched, 0)
	r.expect("the writer", r.volume(db).Writer, nil)
	r.expect("a node that only the lost knew is refused", r.State().CheckKey(5, nil) != nil, true)

	for _, lost := range []ids.Disk{2, 3} { // Disk 3 is stale, and disk 4 empty.
		r.do(Recover{Unleased: unleased, Disks: []ids.Disk{lost}})
		r.expectGroup(fmt.Sprintf("in sync [%d], joining []", lost+1))
		r.expect("unvouched", r.State().Group(first).Unvouched, db)
	}
}
