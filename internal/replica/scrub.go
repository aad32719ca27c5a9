package replica

import (
	"context"
	"slices"

	"github.com/kelpie/kelpie/internal/store"
)

// Scrub reads an object from the device and mends it, if this disk is in sync
// for it.
func (d *Disk) Scrub(ctx context.Context, key store.Key) (Findings, error) {
	var found Findings
	damaged := 0 // How many bad blocks the attempts so far have come across.
	err := d.whileInSync(ctx, key, func(v view) (err error) {
		repaired := found.Repaired
		found, err = d.scrubOnce(ctx, v)
		found.Repaired += repaired
		damaged = max(damaged, found.Repaired+found.unmended)
		if err == nil {
			// Between two attempts, a read or RecheckDamage may mend what the first found.
			found.Repaired = max(found.Repaired, damaged-found.lost.Count())
		}
		return err
	})
	return found, err
}

// scrubOnce looks first without the lock, since writes wait for a repair.
func (d *Disk) scrubOnce(ctx context.Context, v view) (Findings, error) {
	checked, err := d.verify(v)
	if err != nil {
		return Findings{}, err
	}
	if checked >= 0 {
		return Findings{Checked: checked}, nil
	}
	return d.repair(ctx, v.address())
}

// verify returns how many bytes of an object are good, or -1 if any is not.
func (d *Disk) verify(v view) (total int64, err error) {
	for _, layer := range d.store.Stat(v.key).Layers {
		checked, bad, err := d.store.Verify(v.key, layer.ID)
		if err != nil || !bad.Empty() {
			return -1, err
		}
		marked, err := d.markersIn(v, layer.ID)
		if err != nil || !marked.Empty() {
			return -1, err
		}
		total += checked
	}
	return total, nil
}

// whileInSync runs step until it has run under a view that lasted, or the object
// is no longer this disk's to check.
func (d *Disk) whileInSync(ctx context.Context, key store.Key, step func(view) error) error {
	var pause backoff
	for {
		v, err := d.viewOf(d.state(), key.Volume, key.Index)
		if err != nil || !d.inSync(v.group) {
			return nil //nolint:nilerr // The volume was deleted, which leaves nothing to check.
		}
		if err := step(v); !again(err) {
			return err
		}
		if err := pause.wait(ctx); err != nil {
			return err
		}
	}
}

// Reconcile makes the in-sync copies of an object equal, if they differ in a way
// that no write in flight explains, and returns how many it changed. That takes a
// device that has lost a write which it had synced.
func (d *Disk) Reconcile(ctx context.Context, key store.Key) (changed int, err error) {
	s := d.service
	ctx, cancel := context.WithTimeout(ctx, copyTimeout)
	defer cancel()
	err = d.whileInSync(ctx, key, func(v view) error {
		states, err := s.statAtRest(ctx, v)
		if states == nil {
			return err
		}
		best, ok := likeliest(states)
		if !ok {
			s.log.Error("copies differ and none has a majority", "volume", v.volume.Name, "offset", key.Index.Offset())
			return nil
		}
		differs := func(o objectState) bool { return !sameContents(o, states[best]) }
		changed, err = s.levelAll(ctx, v, v.group.InSync, states, differs, v.group.InSync[best], states[best].Version)
		return err
	})
	return changed, err
}

// statAtRest returns the in-sync copies as they were at one moment, and equally
// pruned. It returns nil if the object is being written.
func (s *Service) statAtRest(ctx context.Context, v view) ([]objectState, error) {
	var rounds [3][]objectState
	q := statRequest{Prune: true}
	for i := range rounds {
		var err error
		if rounds[i], err = s.statAll(ctx, v, v.group.InSync, q); err != nil {
			return nil, err
		}
		// What a disk may prune depends on its mark, so the first round finds one for all.
		if i == 0 {
			q.Mark = highestMark(rounds[0])
		}
	}
	states := rounds[2]
	if !slices.EqualFunc(rounds[1], states, sameState) || states[latest(states)].Version.After(q.Mark) {
		return nil, nil
	}
	return states, nil
}

func sameState(a, b objectState) bool { return digestOf(a.Info) == digestOf(b.Info) }

func sameContents(a, b objectState) bool { return empty(a.Info) && empty(b.Info) || sameState(a, b) }

// likeliest returns the position of the copy to believe. A lost write leaves an
// older version, or none, so the latest wins however many copies lack the object.
// Copies of the same version that differ are put to the vote.
func likeliest(states []objectState) (at int, ok bool) {
	votes := func(match func(objectState) bool) int {
		return len(slices.DeleteFunc(slices.Clone(states), func(o objectState) bool { return !match(o) }))
	}
	newest := states[latest(states)].Version
	voters := votes(func(o objectState) bool { return o.Version == newest })
	at = slices.IndexFunc(states, func(candidate objectState) bool {
		return candidate.Version == newest && 2*votes(func(o objectState) bool { return sameState(o, candidate) }) > voters
	})
	return at, at >= 0
}
