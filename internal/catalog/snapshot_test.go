package catalog

import (
	"fmt"
	"testing"
)

func TestSnapshotKeepsItsViewWhileTheVolumeMovesOn(t *testing.T) {
	r := newRig(t, 1)
	db := r.create("db", 1)
	v1 := r.snapshot(db, "v1")
	r.do(ResizeVolume{Volume: db, Size: 2 * gib})
	v2 := r.snapshot(db, "v2")
	r.do(Rollback{v1})
	r.snapshot(db, "v3")
	s := r.State()
	r.expect("v1", *s.View(v1), View{Size: gib, Chain: Chain{{1, 1}}})
	r.expect("v2", *s.View(v2), View{Size: 2 * gib, Chain: Chain{{1, 2}}})
	r.expect("the volume", *s.View(Ref{Volume: db}), View{Size: gib, Chain: Chain{{1, 1}, {4, 5}}})
	c := r.volume(db).Chain
	r.expect("its layers", []bool{c.Has(0), c.Has(1), c.Has(2), c.Has(3), c.Has(4), c.Has(5), c.Has(6)}, "[false true false false true true false]")
	for name, want := range map[string]Ref{"db": {Volume: db}, "db@v2": v2, "db@": {}, "db@v9": {}, "web@v1": {}} {
		if got, err := s.Resolve(name); got != want || Refused(err, NotFound) != (want == Ref{}) {
			t.Errorf("%s is %v, %v", name, got, err)
		}
	}
}

func TestOnlyASettledOrPausedVolumeIsFrozen(t *testing.T) {
	r := newRig(t, 1)
	db := r.create("db", 1)
	unclaimed := r.freezing(db, "v1")
	r.claim(db, client("a"))
	r.refuses(unclaimed, Outdated, "changed meanwhile")

	givenUp := r.freezing(db, "v1")
	resume := Resume{givenUp.Parts[0].Pause}
	r.do(resume)
	r.refuses(givenUp, Outdated, "changed meanwhile")
	paused := r.freezing(db, "v1")
	r.do(resume, paused) // A late Resume ends no later pause.
	paused.Parts[0].Label.Name = "v2"
	r.refuses(paused, Outdated, "changed meanwhile")

	r.release(db, Lapsed)
	r.refuses(r.freezing(db, "v2"), Outdated, "changed meanwhile")
	r.settle(db)
	r.snapshot(db, "v2")
}

func TestVolumesAreFrozenTogetherOrNotAtAll(t *testing.T) {
	r := newRig(t, 1)
	db, log := r.create("db", 1), r.create("log", 1)
	r.snapshot(log, "taken")
	both := func(name string) Freeze {
		return Freeze{append(r.freezing(db, name).Parts, r.freezing(log, name).Parts...)}
	}
	r.refuses(both("taken"), Conflict, `"log" already has a snapshot`)
	r.refuses(both("a b"), Invalid, "not a valid snapshot name")
	r.do(both("v1"))
	r.expect("snapshots", []int{len(r.volume(db).Snapshots), len(r.volume(log).Snapshots)}, "[1 2]")
}

func TestSnapshotsAreLimited(t *testing.T) {
	r := newRig(t, 1)
	db := r.create("db", 1)
	held := r.snapshot(db, "held")
	r.clone(held, "web")
	// Taking each in turn would check every name against all before it.
	s, v := r.State().next(), *r.volume(db)
	for i := range MaxSnapshots - 2 {
		v.Snapshots = append(v.Snapshots, &Snapshot{Label: Label{Name: fmt.Sprint(i)}, View: v.View})
		v.Chain = Chain{{1, s.newLayer()}}
	}
	s.putVolume(v)
	r.publish(s)
	r.snapshot(db, "last")
	r.refuses(r.freezing(db, "more"), Conflict, "limit of 10000 snapshots")
	r.do(DeleteSnapshot{held})
	r.snapshot(db, "held")
}

func TestRollbackWaitsForSettlingAndBarsTheLapsedWriter(t *testing.T) {
	r := newRig(t, 1)
	db := r.create("db", 1)
	v1 := r.snapshot(db, "v1")
	r.claim(db, client("a"))
	r.release(db, Lapsed)
	r.refuses(Rollback{v1}, Outdated, "still being settled")
	r.settle(db)
	early := r.claiming(db, client("b"), 1)
	r.do(Rollback{v1})
	r.expect("pruned", r.volume(db).Pruned, r.State().Epoch)
	r.refuses(early, Outdated, "changed hands")
	r.refuses(r.claiming(db, client("a"), 1), Invalid, "taken from this client")
}

func TestDeletedOriginLastsAsLongAsItsClones(t *testing.T) {
	r := newRig(t, 1)
	gold := r.create("gold", 1)
	v1, v2 := r.snapshot(gold, "v1"), r.snapshot(gold, "v2")
	web := r.clone(v1, "web")
	leaf := r.clone(r.snapshot(web, "v1"), "leaf")
	r.do(DeleteSnapshot{v1})
	for _, c := range []Command{cloning(v1, "more"), Rollback{v1}, DeleteSnapshot{v1}} {
		r.refuses(c, NotFound, "the snapshot was deleted")
	}
	r.do(DeleteVolume{gold}, DeleteVolume{web})
	for _, c := range []Command{r.claiming(gold, client("a"), 1), r.freezing(gold, "v3"), RenameVolume{gold, "back"}, DeleteVolume{gold}} {
		r.refuses(c, NotFound, "the volume was deleted")
	}
	if s := r.State(); s.View(v1) == nil || s.View(v2) != nil || s.View(Ref{Volume: gold}) != nil {
		t.Errorf("of gold there remains %+v", r.volume(gold))
	}
	again := r.create("gold", 1)
	r.do(DeleteVolume{leaf})
	r.expect("volumes", names(r.State().AllVolumes()), "[gold]")
	ref, err := r.State().Resolve("gold")
	r.must(err)
	r.expect("gold", ref.Volume, again)
}

func TestClonesAreMadeTogetherOrNotAtAll(t *testing.T) {
	r := newRig(t, 2)
	v1 := r.snapshot(r.create("gold", 1), "v1")
	r.refuses(cloning(v1, "a", "a"), Conflict, "already exists")
	r.refuses(cloning(Ref{Volume: v1.Volume}, "a"), NotFound, "snapshot")
	c, err := r.State().NewClones(v1, []string{"a", "b"}, Scheme{Copies: 2}, noon)
	r.must(err)
	r.do(c)
	if b := r.volume(3); b.Name != "b" || b.Origin != v1 || b.Size != gib || b.Policy != 2 || !b.Layered {
		t.Errorf("the last clone is %+v", b)
	}
}

func TestCloneDepthIsLimitedUntilFlattened(t *testing.T) {
	r := newRig(t, 1)
	v := r.create("0", 1)
	for i := range MaxCloneDepth {
		v = r.clone(r.snapshot(v, "s"), fmt.Sprint(i+1))
	}
	deep := cloning(r.snapshot(v, "deep"), "more")
	r.refuses(deep, Conflict, "limit of 64 clones deep")
	r.do(Flatten{v, r.volume(v).Top()})
	r.refuses(deep, Conflict, "limit of 64 clones deep")
	r.clone(r.snapshot(v, "flat"), "more")
}

func TestFlattenOutlastsASnapshotButNotARollback(t *testing.T) {
	r := newRig(t, 1)
	gold := r.create("gold", 1)
	origin := r.snapshot(gold, "v1")
	web := r.clone(origin, "web")
	r.do(DeleteVolume{gold})
	flatten := Flatten{web, r.volume(web).Top()}
	halfway := r.snapshot(web, "halfway")
	r.do(flatten)
	r.expect("origin", r.volume(web).Origin, Ref{})
	r.do(Rollback{halfway})
	r.expect("origin after a rollback", r.volume(web).Origin, origin)
	r.refuses(flatten, Conflict, "rolled back meanwhile")
	r.do(Flatten{web, r.volume(web).Top()}, DeleteSnapshot{halfway})
	r.expect("volumes", names(r.State().AllVolumes()), "[web]")
}
