package health

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
)

func TestHealthyClusterIsAtRest(t *testing.T) {
	r := newRig(t, 3)
	r.create("db", GiB, 3)
	s := r.want(api.OK)
	if !s.AtRest() || s.Leader != "n1" || s.Volumes != 1 || s.Space != (api.Space{SizeBytes: 300 * GiB, UsedBytes: 3 * GiB}) {
		t.Errorf("got %+v", s)
	}
}

func TestJSONHasTheFieldsThatScriptsRead(t *testing.T) {
	for _, c := range []struct {
		status api.Status
		fields []string
	}{
		{newRig(t, 1).Status(), []string{`"health":"ok"`, `"epoch":2`, `"leader":"n1"`, `"nodes":[{"name":"n1","state":"up"`, `"problems":[]`}},
		{Outsider("n9"), []string{`"health":"unavailable"`, `"nodes":[]`, "kelpie cluster init"}},
	} {
		text, _ := json.Marshal(c.status)
		for _, field := range c.fields {
			if !strings.Contains(string(text), field) || strings.Contains(string(text), "null") {
				t.Errorf("want %s and no null in %s", field, text)
			}
		}
	}
}

func TestKilledNodeIsDownBeforeTheCatalogHears(t *testing.T) {
	r := newRig(t, 3)
	r.create("db", GiB, 3)
	r.kill(3)
	s := r.want(api.Degraded, "node n3 is down", `missing from volume "db": some parts have 2 of 3 copies`)
	if s.Nodes[2].State != api.Down || s.SizeBytes != 200*GiB {
		t.Errorf("got %+v", s)
	}
}

func TestReturningNodeIsDegradedUntilItHasCaughtUp(t *testing.T) {
	r := newRig(t, 3)
	r.create("db", GiB, 3)
	r.eject(3)
	r.want(api.Degraded, "does not count it as back", "Bring back what is down, or add nodes")
	r.apply(catalog.Revive{Nodes: []ids.Node{3}, Disks: []ids.Disk{3}})
	r.report(3, func(r *Report) { r.BytesLeft, r.BytesPerSecond = 100*MiB, 10*MiB })
	r.report(2, func(r *Report) { r.BytesLeft, r.BytesPerSecond = 20*MiB, 20*MiB })
	s := r.want(api.Degraded, "They are being rebuilt")
	if want := (api.Moving{Groups: 4096, TotalGroups: 4096, BytesLeft: 120 * MiB, BytesPerSecond: 30 * MiB, SecondsLeft: 10}); s.Moving != want {
		t.Errorf("got %+v, want %+v", s.Moving, want)
	}
}

func TestNoQuorumIsUnavailable(t *testing.T) {
	r := newRig(t, 3)
	r.eject(1) // What a stale catalog says must not hide the node that answers.
	r.Quorum = false
	r.kill(2)
	r.kill(3)
	s := r.want(api.Unavailable, "2 of the 3 voters must agree, and no answer comes from n2, n3", "n2 is down", "n3 is down")
	if s.Leader != "" || s.Nodes[0].State != api.Up {
		t.Errorf("got %+v", s)
	}
}

func TestNodeThatHasNotReadItsCatalogStillSaysWhatIsWrong(t *testing.T) {
	r := newRig(t, 3)
	r.State, r.Quorum = catalog.New().State(), false
	r.kill(2)
	r.kill(3)
	r.want(api.Unavailable, "no answer comes from node 2, node 3\n")
	r.report(1, func(r *Report) { r.Starting = true })
	r.wantPending()
}

func TestOnlyAStaleCopyIsUnavailableAndNamesTheMissingDisks(t *testing.T) {
	r := newRig(t, 3)
	r.create("db", GiB, 3)
	r.eject(3)
	r.apply(catalog.Revive{Nodes: []ids.Node{3}, Disks: []ids.Disk{3}})
	r.report(2, func(r *Report) { r.Disks = nil })
	r.want(api.Unavailable, "parts of volume \"db\" cannot take writes: they wait for disk n2:/d\n",
		"disk n2:/d is down: its node has not opened it", "have 1 of 3")
}

func TestOnlyVolumesOnTheMissingDiskAreNamed(t *testing.T) {
	r := newRig(t, 4)
	small := r.create("small", MiB, 1)
	r.create("large", 16*GiB, 1)
	home := ids.Node(r.State.Group(small.Group(0)).Home[0])
	r.kill(home%4 + 1)
	r.want(api.Unavailable, `parts of volume "large" can be neither read nor written`, "is down", "neither read nor rebuilt")
}

func TestSpareZoneMeansARebuild(t *testing.T) {
	r := newRig(t, 4)
	r.create("db", GiB, 3)
	r.kill(4)
	r.eject(4)
	r.want(api.Degraded, "n4 is down", "rebuilt elsewhere after 5m")
	r.apply(catalog.Abandon{Disks: []ids.Disk{4}})
	r.want(api.Degraded, "n4 is down", "being rebuilt")
}

func TestLoneSurvivorTakesWrites(t *testing.T) {
	r := newRig(t, 3)
	r.create("db", GiB, 3)
	r.apply(catalog.Recover{Nodes: []ids.Node{2, 3}})
	r.kill(2)
	r.kill(3)
	r.want(api.Degraded, "3 copies need 3 zones, and the working disks are in 1")
}

func TestFullAndFailedDisksAreDegraded(t *testing.T) {
	r := newRig(t, 3)
	r.Reports[1].Disks[1] = DiskReport{Full: true}
	r.Reports[2].Disks[2] = DiskReport{Fault: "sync failed"}
	r.apply(catalog.Eject{Faults: map[ids.Disk]string{3: "it hangs"}})
	r.want(api.Degraded, "disk n1:/d is full", "disk n2:/d is down: sync failed", "disk n3:/d is down: it hangs")
}

func TestModesShowUnlessTheNodeIsDown(t *testing.T) {
	r := newRig(t, 3)
	r.apply(catalog.SetMode{Node: 2, Mode: catalog.Draining})
	r.apply(catalog.SetMode{Node: 3, Mode: catalog.Maintenance})
	if s := r.want(api.OK); s.Nodes[1].State != api.Draining || s.Nodes[2].State != api.Maintenance {
		t.Errorf("got %+v", s.Nodes)
	}
	r.kill(3)
	if s := r.want(api.Degraded, "down for maintenance"); s.Nodes[2].State != api.Down || s.Nodes[2].Mode != api.Maintenance {
		t.Errorf("got %+v", s.Nodes)
	}
}

func TestLostBlocksAreNamedOnce(t *testing.T) {
	r := newRig(t, 3)
	v := r.create("db", GiB, 3)
	for n := range r.Reports {
		r.report(n, func(r *Report) { r.Damage = []Damage{{v.ID, 8192, 4096}, {v.ID + 1, 0, 4096}} })
	}
	r.want(api.Degraded, `volume "db" has lost blocks, which are bad on every copy: 4 KiB at offset 8192`+"\n")
	r.apply(catalog.DeleteVolume{Volume: v.ID})
	r.want(api.OK)
}

func TestUnvouchedGroupsMatterWhileTheirVolumesLive(t *testing.T) {
	r := newRig(t, 2)
	old := r.create("old", GiB, 1)
	r.apply(catalog.Recover{Nodes: []ids.Node{2}})
	r.kill(2)
	r.create("new", GiB, 1)
	r.want(api.Degraded, `parts of volume "old" cannot be vouched for`)
	r.apply(catalog.DeleteVolume{Volume: old.ID})
	r.want(api.OK)
}

func TestPendingWorkIsHealthyButNotAtRest(t *testing.T) {
	newDisk := func(r *Report) { r.Disks[99] = DiskReport{} }
	for want, disturb := range map[string]func(*rig, *catalog.Volume){
		"placed":    func(r *rig, _ *catalog.Volume) { r.Misplaced = true },
		"voters":    func(r *rig, _ *catalog.Volume) { r.VotersDue = true },
		"disks: n2": func(r *rig, _ *catalog.Volume) { r.report(2, func(r *Report) { r.Starting = true }) },
		"disks: n3": func(r *rig, _ *catalog.Volume) {
			r.report(3, newDisk)
			r.report(3, func(report *Report) { report.Epoch = r.State.Epoch + 1 })
		},
		"1 of 4096 groups": func(r *rig, v *catalog.Volume) {
			other := r.State.Group(v.Group(0)).Home[0]%3 + 1
			r.apply(catalog.Place{Homes: map[ids.Group][]ids.Disk{v.Group(0): {other}}})
		},
		`settled in volume "db"`: func(r *rig, v *catalog.Volume) {
			r.apply(catalog.Claim{Volume: v.ID, Writer: catalog.Writer{Node: 1, Client: catalog.Client{ID: "vm"}}})
			r.wantPending()
			r.apply(catalog.Release{Volume: v.ID, Generation: 1, Ending: catalog.Lapsed})
		},
	} {
		r := newRig(t, 3)
		disturb(r, r.create("db", GiB, 1))
		r.want(api.OK)
		r.wantPending(want)
	}
}

func TestRemovedDiskThatIsStillOpenIsNotWaitedFor(t *testing.T) {
	r := newRig(t, 3)
	r.apply(catalog.RemoveDisk{Disk: 3})
	r.want(api.OK)
	r.wantPending()
}

func TestDrainIsDoneWhenNothingIsLeft(t *testing.T) {
	r := newRig(t, 2)
	r.create("db", GiB, 1)
	drained := []ids.Disk{2}
	if d := r.Drain(drained); d.Done || d.Groups == 0 {
		t.Errorf("at the start: %+v", d)
	}
	homes, epochs, groups := map[ids.Group][]ids.Disk{}, map[ids.Group]ids.Epoch{}, []ids.Group{}
	for id := range r.State.Groups() {
		homes[id], epochs[id], groups = []ids.Disk{1}, r.State.Epoch+2, append(groups, id)
	}
	r.apply(catalog.Place{Homes: homes})
	if d := r.Drain(drained); d.Done || d.Groups == 0 {
		t.Errorf("while it has the only copies: %+v", d)
	}
	r.apply(catalog.Join{Disk: 1, Groups: groups})
	r.apply(catalog.Promote{Disk: 1, Groups: epochs})
	r.apply(catalog.Eject{Surplus: drained})
	if d := r.Drain(drained); d.Done || d.Groups != 0 {
		t.Errorf("while it has old copies: %+v", d)
	}
	r.Reports[2].Disks[2] = DiskReport{Empty: true}
	if d := r.Drain(drained); !d.Done {
		t.Errorf("at the end: %+v", d)
	}
}
