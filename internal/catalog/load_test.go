package catalog

import (
	"fmt"
	"testing"
)

const loader = ClientID("loader")

func (r *rig) restoring(base Ref) BeginRestore {
	return BeginRestore{base, r.volume(base.Volume).Generation, loader}
}

func TestImportGetsItsNameOnlyWhenItIsWhole(t *testing.T) {
	r := newRig(t, 1)
	r.do(BeginImport{r.creation("db", 1), loader})
	db := r.State().LastVolume
	finish := FinishLoad{db, loader, gib, &Label{Name: "v1"}}
	r.expect("volumes", names(r.State().Volumes()), "[]")
	r.refuses(r.claiming(db, client("a"), 1), Conflict, "Wait for that")
	r.claim(db, client(loader))
	r.refuses(finish, Conflict, "in use")
	r.release(db, Left)
	r.refuses(finish, Outdated, "still being settled")
	r.settle(db)

	rival := r.create("db", 1)
	r.refuses(finish, Conflict, "already exists")
	r.do(DeleteVolume{rival})
	r.refuses(FinishLoad{db, "stranger", gib, nil}, NotFound, "given up")
	r.refuses(FinishLoad{db, loader, 1, nil}, Invalid, "multiple")
	r.do(finish)
	r.refuses(AbortLoad{db, loader}, NotFound, "given up")
	ref, err := r.State().Resolve("db@v1")
	r.must(err)
	r.expect("sizes", []int64{r.volume(db).Size, r.State().View(ref).Size}, []int64{gib, gib})
}

func TestAbortedImportLeavesNothing(t *testing.T) {
	r := newRig(t, 1)
	r.do(BeginImport{r.creation("db", 1), loader})
	r.claim(1, client(loader))
	r.create("db", 1)
	r.do(AbortLoad{1, loader})
	s := r.State()
	r.expect("volumes", [][]string{names(s.AllVolumes()), names(s.Volumes()), names(s.Unsettled()), names(s.Loading())}, "[[db] [db] [] []]")
	r.refuses(FinishLoad{1, loader, gib, nil}, NotFound, "given up")
}

func TestRestoreHasTheVolumeToItself(t *testing.T) {
	r := newRig(t, 1)
	db := r.create("db", 1)
	base := r.snapshot(db, "v1")
	early := r.restoring(base)
	r.claim(db, client("a"))
	r.release(db, Closed)
	r.refuses(early, Outdated, "changed hands")
	r.do(r.restoring(base))
	for _, c := range []Command{
		r.restoring(base), r.claiming(db, client("a"), 1), r.freezing(db, "v2"), Rollback{base}, DeleteSnapshot{base},
		DeleteVolume{db}, RenameVolume{db, "other"}, ResizeVolume{Volume: db, Size: MaxVolumeSize},
	} {
		r.refuses(c, Conflict, "receiving a snapshot")
	}
	r.refuses(FinishLoad{db, loader, gib, &Label{Name: "v1"}}, Conflict, "already has a snapshot")
}

func TestAbortedRestoreDropsItsLayerAndBarsItsClient(t *testing.T) {
	r := newRig(t, 1)
	db := r.create("db", 1)
	base := r.snapshot(db, "v1")
	r.do(r.restoring(base))
	loaded := r.volume(db).Top()
	r.do(AbortLoad{db, loader})
	if v := r.volume(db); v.Load != nil || v.Size != gib || v.Chain.Has(loaded) || !v.Chain.Has(base.Layer) {
		t.Errorf("the volume is %+v", v)
	}
	r.refuses(r.claiming(db, client(loader), 1), Invalid, "taken from this client")
}

func TestRestoresInARowShareOneSpan(t *testing.T) {
	r := newRig(t, 1)
	db := r.create("db", 1)
	oldest := r.snapshot(db, "base")
	for i, base := 0, oldest; i < 5; i++ {
		r.do(r.restoring(base))
		base.Layer = r.volume(db).Top()
		r.do(FinishLoad{db, loader, gib, &Label{Name: fmt.Sprint(i)}})
	}
	r.expect("chain", r.volume(db).Chain, Chain{{1, 7}})
	r.do(r.restoring(oldest))
	r.expect("chain on an older base", r.volume(db).Chain, Chain{{1, 1}, {8, 8}})
}
