package catalog

import (
	"testing"

	"github.com/kelpie/kelpie/internal/ids"
)

// upgrade brings the rig to the newest format.
func (r *rig) upgrade() *rig {
	for id := range r.State().LastNode {
		a := announce(id + 1)
		a.Format = NewestFormat
		r.do(a)
	}
	return r
}

// backup returns a backup of the rig's catalog.
func (r *rig) backup() Backup {
	b, err := r.State().Backup()
	r.must(err)
	return b
}

// restored returns a rig that goes on from a backup.
func (r *rig) restored(b Backup) *rig {
	state, err := b.State()
	r.must(err)
	old := &rig{r.tester, New()}
	old.state.Store(state)
	return old
}

func TestRestoredCatalogNeverCatchesUpByItself(t *testing.T) {
	r := newRig(t, 3).upgrade()
	before, backup := r.State().Moment(), r.backup()
	r.create("db", 3)
	seen := r.State().Moment()

	old := r.restored(backup)
	for range 5 { // It elects a leader, and uses the same epochs again.
		_, err := old.Apply(term+1, old.encode(announce(1)))
		old.must(err)
	}
	r.expect("it has passed the epoch", old.State().Epoch > seen.Epoch, true)
	r.expect("it includes what came before the backup", old.State().Includes(before), true)
	r.expect("it includes what came after", old.State().Includes(seen), false)
}

func TestCatalogIncludesItsPastThroughMoreTermsThanItRemembers(t *testing.T) {
	r := newRig(t, 1).upgrade()
	var moments []Moment
	for i := range Term(2 * maxEras) {
		_, err := r.Apply(term+i, r.encode(Revive{}))
		r.must(err)
		moments = append(moments, r.State().Moment())
	}
	r.expect("eras remembered", len(r.State().History.Past), maxEras)
	for _, m := range moments {
		r.expect("it includes its own past", r.State().Includes(m), true)
	}
}

func TestRebaseCoversWhatTheDisksHold(t *testing.T) {
	r := newRig(t, 3).upgrade()
	db := r.create("db", 3)
	old := r.restored(r.backup())
	r.snapshot(db, "monday")
	saved := r.backup()
	r.claim(db, client("a"))
	late := r.create("late", 3)
	disk := Inventory{Disk: 1, Seen: r.State().Moment(), Holdings: []Holding{
		{Volume: db, Generation: r.volume(db).Generation, Policy: 3, Top: r.volume(db).Top(), Objects: 1},
		{Volume: late, Generation: 1, Policy: 3, Top: r.volume(late).Top(), Objects: 5},
	}}
	r.expect("covered before", old.State().Covers(disk), false)

	old.do(Rebase{Unleased: unleased, Backup: saved, Seen: map[ids.Disk]Moment{1: disk.Seen}, Unknown: disk.Holdings, Now: noon})
	r.expect("covered after", old.State().Covers(disk), true)
	r.expect("volumes", names(old.State().Volumes()), []string{"db", RecoveredName(late)})
	r.expect("snapshots of db", len(old.volume(db).Snapshots), 1)
	r.expect("size of the unnamed one", old.volume(late).Size, 5*ids.ObjectSize)
	r.expect("the next writer is a new one", old.volume(db).Generation > r.volume(db).Generation, true)
	r.expect("the next volume is a new one", old.create("new", 3) > late, true)
	old.checkRoundTrip()
}

func TestDiskThatReopensBehindItsRecordLeavesItsGroups(t *testing.T) {
	r := newRig(t, 3).upgrade()
	r.create("db", 3)
	epoch := r.State().Epoch
	r.do(RecordProgress{epoch, map[ids.Disk]JournalPosition{1: 100, 2: 100, 3: 100}})
	r.expect("epoch after a record", r.State().Epoch, epoch)

	r.do(Reopen{Disk: 1, Position: 100})
	r.expectGroup("in sync [1 2 3], joining []")
	r.do(Reopen{Disk: 1, Position: 99}, Reopen{Disk: 2, Position: 99})
	r.expectGroup("in sync [3], joining []")
	r.expect("one copy takes writes", r.State().TakesWrites(first), false)

	r.do(RecordProgress{epoch, map[ids.Disk]JournalPosition{1: 200}})
	r.expect("position after a report from before the reopening", r.State().Progress[1].Position, 99)

	r.do(Reopen{Disk: 3, Position: 99})
	r.expectGroup("in sync [3], joining []")
	r.expect("the last copy is held back", r.State().Progress[3].Regressed, true)
	r.do(Reopen{Disk: 3, Position: 100})
	r.expect("it is still held back with its newer contents", r.State().Progress[3].Regressed, false)
}
