package replica

import (
	"context"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// A device that loses its cache leaves a disk in sync by the catalog, but without some writes.
// So a disk that starts compares its versions with every other in-sync disk, and takes what is
// newer there. Each disk does that for itself, so no copy is ever replaced by an older one,
// even if all have lost something. Until it has an object, it refuses to supply it.

// vetAgainAfter is the pause before groups that are still in doubt are compared again.
const vetAgainAfter = 500 * time.Millisecond

// findings is what vetting has learnt.
type findings struct {
	// marks are those that the disk had proved when it was opened: see proven_marks.go.
	marks      map[ids.Volume]ids.Version
	marksSaved bool
	// lagging has the objects that are newer on another in-sync disk. It is nil if there are none.
	lagging atomic.Pointer[map[store.Key]lag]
	// complete is set once no comparison is outstanding.
	complete atomic.Bool
	// wentBack is set if the disk was found to lack writes that it had acknowledged.
	wentBack atomic.Bool
}

// lag is an object as another disk has it.
type lag struct {
	objectVersion
	holder ids.Disk
}

// WentBack reports whether the disk, when it was opened, lacked writes that it had acknowledged.
func (d *Disk) WentBack() bool { return d.findings.wentBack.Load() }

// Lagging returns the volumes of which the disk has yet to fetch such writes.
func (d *Disk) Lagging() (volumes []ids.Volume) {
	for key, l := range d.lags() {
		if l.Settled && d.lacks(key, l) {
			volumes = append(volumes, key.Volume)
		}
	}
	slices.Sort(volumes)
	return slices.Compact(volumes)
}

func (d *Disk) lags() map[store.Key]lag {
	if lags := d.findings.lagging.Load(); lags != nil {
		return *lags
	}
	return nil
}

func (d *Disk) lacks(key store.Key, l lag) bool { return l.Version.After(d.store.Stat(key).Version) }

// knownStale reports whether this disk lacks a settled write to an object.
func (d *Disk) knownStale(key store.Key) bool {
	l, lagging := d.lags()[key]
	return lagging && l.Settled && d.lacks(key, l)
}

// mayBeStale also counts a write that is not known to be settled. It may have been acknowledged.
func (d *Disk) mayBeStale(key store.Key) bool {
	l, lagging := d.lags()[key]
	return lagging && d.lacks(key, l)
}

// staleIn reports whether this disk lacks a settled write to any object of a group.
func (d *Disk) staleIn(group ids.Group) bool {
	for key := range d.lags() {
		if key.Group == group && d.knownStale(key) {
			return true
		}
	}
	return false
}

// vet opens the disk for service once it has been compared with the disks that are up. It goes
// on until it has been compared with the rest too, and lags in nothing.
func (d *Disk) vet(ctx context.Context) {
	var doubtful []ids.Group
	if state := d.state(); state.Format >= catalog.SecondFormat {
		for id := range state.Groups() {
			doubtful = append(doubtful, id)
		}
	}
	began := time.Now()
	for {
		state := d.state()
		limit := copyTimeout
		if !closed(d.admission.ready) && time.Since(began) < slowAdmission {
			limit = slowAdmission
		} else if !closed(d.admission.ready) {
			d.store.Withhold(errChecking)
		}
		round, cancel := context.WithTimeout(ctx, limit)
		left, err := d.vetOnce(round, state, doubtful)
		cancel()
		pause := time.Millisecond
		if err == nil {
			doubtful, pause = left, vetAgainAfter
			d.keepProvenMarks(len(doubtful) > 0)
			d.open()
			d.catchUpOnLags(ctx, state)
		}
		if err == nil && len(doubtful) == 0 {
			d.findings.complete.Store(true)
			return
		}
		if sleep(ctx, pause) != nil || d.store.Err() != nil {
			return
		}
	}
}

func (d *Disk) open() {
	if !closed(d.admission.ready) {
		d.store.Withhold(nil)
		close(d.admission.ready)
	}
}

// vetOnce compares some groups with their in-sync disks that are up, and returns those that are
// still in doubt.
func (d *Disk) vetOnce(ctx context.Context, state *catalog.State, groups []ids.Group) ([]ids.Group, error) {
	shared, doubtful := map[ids.Disk][]ids.Group{}, map[ids.Group]bool{}
	for _, id := range groups {
		g := state.Group(id)
		if g == nil || !d.inSync(g) {
			continue
		}
		for _, other := range g.InSync {
			if other != d.id && state.Up(other) {
				shared[other] = append(shared[other], id)
			} else if other != d.id {
				doubtful[id] = true
			}
		}
	}
	lags := map[store.Key]lag{}
	for _, other := range slices.Sorted(maps.Keys(shared)) {
		err := d.compareVersions(ctx, state, other, shared[other], func(id ids.Group, theirs otherCopy) error {
			d.findLags(state, id, theirs, lags)
			return d.dropMissedDeletes(ctx, state, id, theirs)
		})
		if err != nil {
			return nil, err
		}
	}
	for key, l := range lags {
		doubtful[key.Group] = true
		if l.Settled && !d.findings.wentBack.Swap(true) {
			d.service.log.Warn("a disk has lost writes that it had synced; fetching them again", "disk", state.DescribeDisk(d.id))
		}
	}
	d.findings.lagging.Store(&lags)
	return slices.Sorted(maps.Keys(doubtful)), nil
}

// findLags adds to lags the objects of a group that are newer on another disk.
func (d *Disk) findLags(state *catalog.State, id ids.Group, theirs otherCopy, lags map[store.Key]lag) {
	for _, o := range theirs.objects {
		key := store.Key{Volume: o.Volume, Group: id, Index: o.Index, Shard: state.Group(id).ShardOf(d.id)}
		_, lagged := d.lags()[key]
		if !o.Settled && closed(d.admission.ready) && !lagged {
			continue // It is a write on its way here.
		}
		if behind(d.store.Stat(key), d.findings.marks[o.Volume], o) && o.Version.After(lags[key].Version) {
			lags[key] = lag{o, theirs.disk}
		}
	}
}

// behind reports whether a copy lacks a write that another has. mark is the copy's own.
func behind(own store.Info, mark ids.Version, theirs objectVersion) bool {
	if empty(own) && theirs.Empty {
		return false
	}
	if own.Version.IsZero() && !theirs.Version.After(mark) {
		return false // It was deleted here, and the tombstone has gone.
	}
	return theirs.Version.After(own.Version)
}

// dropMissedDeletes deletes the objects whose deletion this disk has lost, where the other has
// already dropped the tombstone.
func (d *Disk) dropMissedDeletes(ctx context.Context, state *catalog.State, id ids.Group, theirs otherCopy) error {
	held := map[store.Key]bool{}
	for _, o := range theirs.objects {
		held[store.Key{Volume: o.Volume, Index: o.Index}] = true
	}
	for _, o := range d.versionsIn(state, id) {
		why := deletedElsewhere{theirs: theirs.marks[o.Volume], own: d.findings.marks[o.Volume], epoch: state.Epoch}
		key := store.Key{Volume: o.Volume, Group: id, Index: o.Index, Shard: state.Group(id).ShardOf(d.id)}
		if o.Empty || held[store.Key{Volume: o.Volume, Index: o.Index}] || !why.allows(d, d.state(), key) {
			continue
		}
		if err := d.locks.lock(ctx, key); err != nil {
			return err
		}
		err := d.discard(why, key)
		d.locks.unlock(key)
		if err != nil {
			return err
		}
		d.findings.wentBack.Store(true)
	}
	return nil
}

// catchUpOnLags fetches the settled writes that this disk lacks. The others are for settling to
// decide. What fails is found again by the next comparison.
func (d *Disk) catchUpOnLags(ctx context.Context, state *catalog.State) {
	for _, l := range d.lags() {
		if l.Settled {
			_ = d.takeIfNewer(ctx, state, l.holder, l.objectVersion)
		}
	}
}

// provenMark returns a version up to which this disk is known to have applied every write.
func (d *Disk) provenMark(v *catalog.Volume) ids.Version {
	if d.findings.complete.Load() {
		return d.markOf(v)
	}
	return d.findings.marks[v.ID]
}
