package catalog

import (
	"bytes"
	"context"
	"errors"
	"reflect"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
)

func TestRetryAppliesOnceEvenAfterARestore(t *testing.T) {
	r := newRig(t, 1)
	db := r.create("db", 1)
	taken := r.encode(r.creation("db", 1))
	rename := r.encode(RenameVolume{db, "old"})
	refusal, _ := r.Apply(term, taken)
	success, _ := r.Apply(term, rename)
	r.do(RenameVolume{db, "new"}) // Both would now succeed.

	restored := &rig{t, New()}
	r.must(restored.Restore(bytes.NewReader(r.written(r.Dump()))))
	for _, r := range []*rig{r, restored} {
		before := r.State()
		first, _ := r.Apply(term+1, taken)
		second, _ := r.Apply(term+1, rename)
		if !reflect.DeepEqual(first, refusal) || first.Err() == nil || second != success || r.State() != before {
			t.Errorf("the retries gave %+v and %+v", first, second)
		}
	}
}

func TestOnlyTheLatestResultsAreKept(t *testing.T) {
	r := newRig(t, 1)
	for range remembered {
		r.do(Set{})
	}
	r.expect("results", []int{len(r.results), len(r.order)}, []int{remembered, remembered})
}

func TestUnreadableInputChangesNothing(t *testing.T) {
	r := newRig(t, 1)
	before := r.State()
	for entry, words := range map[string]string{
		`{"Version":3,"Name":"set","Body":{}}`:      "format 3, and this release reads up to 2",
		`{"Version":1,"Name":"teleport","Body":{}}`: `"teleport": upgrade`,
		`{"Version":1,"Name":"set","Body":[]}`:      `unreadable catalog command "set"`,
		`{"Version":1`:                              "unreadable",
	} {
		if _, err := r.Apply(term, []byte(entry)); err == nil || !strings.Contains(err.Error(), words) || r.Check([]byte(entry)) == nil {
			t.Errorf("entry %s gave %v", entry, err)
		}
	}
	whole := string(r.written(r.Dump()))
	for dump, words := range map[string]string{
		`{"Version":3,"State":"of another shape"}`: "format 3, and this release reads up to 2",
		whole[:len(whole)/2]:                       "unreadable",
	} {
		if err := r.Restore(strings.NewReader(dump)); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("dump %s gave %v", dump, err)
		}
	}
	if r.State() != before {
		t.Error("the state changed")
	}
}

func TestDumpIsOfTheMomentItWasTaken(t *testing.T) {
	r := newRig(t, 1)
	gold := r.create("gold", 1)
	web := r.clone(r.snapshot(gold, "v1"), "web")
	r.do(DeleteVolume{gold}, BeginImport{r.creation("new", 1), "importer"})
	r.claim(web, client("a"))
	dump, then := r.Dump(), r.State()
	r.release(web, Closed)
	r.create("later", 1)

	r.must(r.Restore(bytes.NewReader(r.written(dump))))
	s := r.State()
	r.expect("epoch", s.Epoch, then.Epoch)
	r.expect("all", names(s.AllVolumes()), "[gold web new]")
	r.expect("named", names(s.Volumes()), "[web]")
	r.expect("unsettled", names(s.Unsettled()), "[web]")
	r.expect("loading", names(s.Loading()), "[new]")
	if !reflect.DeepEqual(slices.Collect(s.AllVolumes()), slices.Collect(then.AllVolumes())) || !reflect.DeepEqual(s.Policies, then.Policies) {
		t.Error("the volumes or the groups differ")
	}
}

func TestAwaitEndsWithTheEpochOrTheContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, 1)
		want := r.State().Epoch + 2
		reached := make(chan *State)
		go func() {
			s, _ := r.Await(t.Context(), want)
			reached <- s
		}()
		for range 2 {
			synctest.Wait()
			r.do(Set{})
		}
		r.expect("epoch", (<-reached).Epoch, want)
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		if _, err := r.Await(ctx, want+1); !errors.Is(err, context.Canceled) {
			t.Errorf("waiting in vain gave %v", err)
		}
	})
}

func TestWordOnLeasesIsGoodForItsOwnTermOnly(t *testing.T) {
	r, old := newRig(t, 3), Unleased{term - 1}
	for _, c := range []Command{Eject{Unleased: old}, RemoveNode{old, 3}, RemoveDisk{old, 3}, Recover{Unleased: old}} {
		r.refuses(c, Outdated, "the leader changed")
	}
}
