package catalog

import (
	"fmt"
	"testing"

	"github.com/kelpie/kelpie/internal/ids"
)

// rolledBack returns a catalog in the second format, with a volume that was rolled back
// to each of four snapshots as soon as it was taken.
func rolledBack(t *testing.T) (*rig, ids.Volume, []Ref) {
	r := newRig(t, 1)
	upgraded := announce(1)
	upgraded.Format = SecondFormat
	r.do(upgraded)
	db := r.create("db", 1)
	var snapshots []Ref
	for i := range 4 {
		snapshots = append(snapshots, r.snapshot(db, fmt.Sprint("v", i)))
		r.do(Rollback{snapshots[i]})
	}
	return r, db, snapshots
}

func (r *rig) closing(volume ids.Volume, gaps ...Span) CloseGaps {
	return CloseGaps{volume, gaps, RecordProgress{r.State().Epoch, map[ids.Disk]JournalPosition{1: 500}}}
}

func TestClosingGapsShortensEveryChainButKeepsItsLastRollback(t *testing.T) {
	r, db, snapshots := rolledBack(t)
	before := r.volume(db)
	r.expect("the dead gaps", before.DeadGaps(), []Span{{2, 2}, {4, 4}, {6, 6}})
	r.do(r.closing(db, before.DeadGaps()...))
	r.expect("the volume", r.volume(db).Chain, Chain{{1, 7}, {9, 9}})
	r.expect("its last snapshot", r.State().View(snapshots[3]).Chain, Chain{{1, 5}, {7, 7}})
	r.expect("the earlier state", before.Chain, Chain{{1, 1}, {3, 3}, {5, 5}, {7, 7}, {9, 9}})
	r.expect("the disk's position", r.State().Progress[1].Position, 500)
}

func TestAGapIsNotDeadWhileASnapshotLiesInIt(t *testing.T) {
	r, db, snapshots := rolledBack(t)
	r.do(Rollback{snapshots[1]})
	r.do(Rollback{r.snapshot(db, "later")})
	r.expect("the volume", r.volume(db).Chain, Chain{{1, 1}, {3, 3}, {10, 10}, {12, 12}})
	r.expect("the dead gaps", r.volume(db).DeadGaps(), []Span{{2, 2}, {4, 4}})
}

func TestGapsCloseOnlyOnTheWordOfEveryDiskAsItIsNow(t *testing.T) {
	r, db, _ := rolledBack(t)
	closing := r.closing(db, Span{2, 2})
	r.do(Reopen{Disk: 1})
	r.refuses(closing, Outdated, "opened meanwhile")

	closing = r.closing(db, Span{2, 2})
	second := announce(1)
	second.Format, second.Disks[0].ID, second.Disks[0].Path = SecondFormat, 2, "/other"
	r.do(second)
	r.refuses(closing, Outdated, "added")
}
