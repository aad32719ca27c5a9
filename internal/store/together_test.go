package store

import (
	"sync"
	"testing"
	"time"
)

// spread returns a small change for each of n objects from first.
func (r *rig) spread(first, n, blocks int, undo Undo) (changes []Change) {
	for object := first; object < first+n; object++ {
		c := r.change(object, 1, r.data(object%3, blocks))
		c.Undo = undo
		changes = append(changes, c)
	}
	return changes
}

// note adds to the model the changes that the store took, and counts them.
func (r *rig) note(changes []Change, outcomes []Outcome) (taken int) {
	for i, o := range outcomes {
		if o.Err == nil {
			r.want, taken = r.want.with(changes[i]), taken+1
		}
	}
	return taken
}

func TestChangesAppliedTogetherShareOneWrite(t *testing.T) {
	story(t, Config{}, func(t *testing.T, r *rig) {
		changes, before := r.spread(0, 20, 1, KeepUndo), r.disk.Writes()
		changes[7].Extents[0].Block = -1
		outcomes := r.ApplyAll(changes)
		wantError(t, outcomes[7].Err, ErrInvalid)
		if taken, writes := r.note(changes, outcomes), r.disk.Writes()-before; taken != 19 || writes != 1 {
			t.Errorf("%d changes took %d writes, want 19 in 1", taken, writes)
		}
		r.powerCycle()
		r.check()
	})
}

func TestChangesAppliedTogetherReadSideBySide(t *testing.T) {
	for _, undo := range []Undo{KeepUndo, SaveUndo} {
		story(t, Config{}, func(t *testing.T, r *rig) {
			changes := r.spread(0, 20, 2, KeepUndo)
			r.note(changes, r.ApplyAll(changes))
			r.restart()
			r.disk.SetLatency(time.Millisecond)
			changes, began := r.spread(0, 20, 2, undo), time.Now()
			if taken := r.note(changes, r.ApplyAll(changes)); taken != 20 || time.Since(began) > 5*time.Millisecond {
				t.Errorf("%d changes to cold objects took %v", taken, time.Since(began))
			}
			r.powerCycle()
			r.check()
		})
	}
}

// Together they need more than the journal holds, and more maps than the cache does.
func TestChangesAppliedTogetherDoNotWaitForThemselves(t *testing.T) {
	story(t, Config{CacheSize: 1}, func(t *testing.T, r *rig) {
		r.disk.SetLatency(time.Millisecond)
		lots := [][]Change{r.spread(0, 130, 12, KeepUndo), r.spread(130, 130, 12, KeepUndo)}
		outcomes := make([][]Outcome, len(lots))
		var callers sync.WaitGroup
		for i := range lots {
			callers.Go(func() { outcomes[i] = r.ApplyAll(lots[i]) })
		}
		callers.Wait()
		if taken := r.note(lots[0], outcomes[0]) + r.note(lots[1], outcomes[1]); taken != 260 {
			t.Errorf("%d changes of 260 were taken", taken)
		}
		r.disk.SetLatency(0)
		r.powerCycle()
		r.check()
	})
}
