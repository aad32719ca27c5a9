package replica

import (
	"context"
	"errors"
	"fmt"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// unreadable stands in a request for the sum of a block that is wanted whatever
// its sum. A block of data has it once in 2^64 times.
const unreadable = ^store.Sum(0)

// errUnasked means that blocks are damaged, and that a disk which may have them is away.
var errUnasked = errors.New("blocks are damaged, and a disk that may have them is down or catching up")

// Findings are what checking objects has found.
type Findings struct {
	Checked  int64 // Bytes read and verified.
	Repaired int   // Blocks mended, and copies made equal to the others.
	Lost     []Damage

	lost     store.Blocks // Of one object, as its disk counts them.
	unmended int          // The bad blocks of one object that an error left as they were.
}

// Add adds other to f.
func (f *Findings) Add(other Findings) {
	f.Checked += other.Checked
	f.Repaired += other.Repaired
	f.Lost = append(f.Lost, other.Lost[:min(len(other.Lost), maxDamage-len(f.Lost))]...)
}

// repair locks an object and mends it.
func (d *Disk) repair(ctx context.Context, a address) (Findings, error) {
	ctx, cancel := context.WithTimeout(ctx, copyTimeout)
	defer cancel()
	v, err := d.lock(ctx, a, d.inSync)
	if err != nil {
		return Findings{}, err
	}
	defer d.locks.unlock(v.key)
	return d.mend(ctx, v)
}

// mend verifies a locked object, and replaces its bad blocks from the other
// in-sync copies. It calls a block lost only when all of them have answered.
func (d *Disk) mend(ctx context.Context, v view) (found Findings, err error) {
	var lost store.Blocks
	for _, layer := range d.store.Stat(v.key).Layers {
		checked, bad, err := d.store.Verify(v.key, layer.ID)
		if err != nil {
			return found, err
		}
		damaged := bad.Count()
		err = d.mendLayer(ctx, v, layer.ID, &bad)
		found.Checked += checked
		found.Repaired += damaged - bad.Count()
		if !bad.Empty() && layer.ID < v.volume.Top() {
			// The others may have pruned what is left.
			if bad = d.stillNeeded(v.key, layer.ID, bad); bad.Empty() {
				err = nil
			}
		}
		if err == nil && !bad.Empty() {
			err = awaitedHolder(v)
		}
		if err != nil {
			found.unmended = bad.Count()
			d.damage.suspect(v.key)
			return found, err
		}
		marked, err := d.markersIn(v, layer.ID)
		if err != nil {
			return found, err
		}
		lost.Add(bad)
		lost.Add(marked)
	}
	d.damage.set(v.key, lost, v.group.Epoch)
	_ = d.saveDamage() // RecheckDamage tries again, and reports the error.
	found.Lost, found.lost = rangesOf(v.state, v.key, lost), lost
	if found.Repaired > 0 || !lost.Empty() {
		d.service.log.Warn("found damaged blocks", "disk", v.state.DescribeDisk(d.id), "volume", v.volume.Name,
			"offset", v.key.Index.Offset(), "repaired", found.Repaired, "lost", lost.Count())
	}
	return found, nil
}

// awaitedHolder returns errUnasked if a disk is about to come in sync, or is expected back. It may have
// the blocks that the in-sync disks have lost, and a passing fault must not give a guest an error.
func awaitedHolder(v view) error {
	if len(v.group.Joining) > 0 && !v.group.Short {
		return fmt.Errorf("%w: %s", errUnasked, v.state.DescribeDisk(v.group.Joining[0]))
	}
	for _, left := range v.group.Left {
		catchingUp := v.state.Up(left.Disk) && v.state.MayCatchUp(v.key.Group, left.Disk)
		away := !v.state.Up(left.Disk) && !v.state.Disks[left.Disk].Abandoned
		if catchingUp || away {
			return fmt.Errorf("%w: %s", errUnasked, v.state.DescribeDisk(left.Disk))
		}
	}
	return nil
}

// stillNeeded prunes a locked object, and returns what is left of some blocks.
func (d *Disk) stillNeeded(key store.Key, layer ids.Layer, blocks store.Blocks) store.Blocks {
	if _, err := d.prune(key, allLayers); err == nil {
		if m, err := d.mapOf(key, layer); err == nil {
			return blocks.Within(m.present)
		}
	}
	return blocks
}

// mendLayer takes out of bad the blocks that it could replace.
func (d *Disk) mendLayer(ctx context.Context, v view, layer ids.Layer, bad *store.Blocks) error {
	if v.code != nil && !bad.Empty() {
		return d.mendShard(ctx, v, layer, bad)
	}
	var unasked error
	for _, source := range v.group.InSync {
		switch {
		case source == d.id || bad.Empty():
		case !v.state.Up(source):
			unasked = errors.Join(unasked, fmt.Errorf("%w: %s", errUnasked, v.state.DescribeDisk(source)))
		default:
			unasked = errors.Join(unasked, d.mendFrom(ctx, v, source, layer, bad))
		}
	}
	if bad.Empty() {
		return nil
	}
	return unasked
}

func (d *Disk) mendFrom(ctx context.Context, v view, source ids.Disk, layer ids.Layer, bad *store.Blocks) error {
	have := d.store.Stat(v.key)
	asked, err := d.sumsWithout(v.key, layer, *bad)
	if err != nil {
		return err
	}
	f, err := d.fetchFrom(ctx, v, source, layer, asked)
	defer f.body.Release()
	if err != nil {
		return err
	}
	// Nothing changes a frozen layer, so any copy that is not behind has it right.
	same := f.Version == have.Version || layer < v.volume.Top() && f.Version.After(have.Version)
	if d.inSync(v.group) {
		d.store.SetMark(v.key.Volume, f.Mark)
	}
	if err := d.replace(v, layer, f.Extents, bad, same); err != nil || same || bad.Empty() {
		return err
	}
	return errChanged
}

// sumsWithout returns a layer's sums as a fetch should give them, to get some blocks.
func (d *Disk) sumsWithout(key store.Key, layer ids.Layer, wanted store.Blocks) (*store.Sums, error) {
	sums, err := d.store.Sums(key, layer)
	if err != nil {
		return nil, err
	}
	for block := range wanted.All() {
		sums[block] = unreadable
	}
	return sums, nil
}

// replace stores the good ones of some blocks, and takes them out of bad.
func (d *Disk) replace(v view, layer ids.Layer, fetched []store.Extent, bad *store.Blocks, same bool) error {
	sums, err := d.store.Sums(v.key, layer)
	if err != nil {
		return err
	}
	good := goodBlocks(v.key, fetched, bad, sums, same)
	if len(good) > 0 {
		if _, err := d.apply(store.Change{Key: v.key, Version: d.store.Stat(v.key).Version, Layer: layer, Extents: good}); err != nil {
			return err
		}
	}
	for _, e := range good {
		bad.Clear(e.Block)
	}
	return nil
}

// goodBlocks picks from fetched extents the replacements for bad blocks: those
// with the right sum or, where the sum itself was lost, those of a copy with the
// same contents.
func goodBlocks(key store.Key, fetched []store.Extent, bad *store.Blocks, sums *store.Sums, same bool) (good []store.Extent) {
	for _, e := range fetched {
		for i := range e.Count {
			one := store.Extent{Block: e.Block + i, Count: 1, Kind: e.Kind}
			if !bad.Has(one.Block) || e.Kind == store.Lost {
				continue
			}
			if e.Kind == store.Data {
				one.Data = blockOf(e.Data, i)
			}
			if sum := sums[one.Block]; same && sum.Kind() == store.Lost || e.Kind == store.Data && store.SumOf(key, one.Block, one.Data) == sum {
				good = append(good, one)
			}
		}
	}
	return good
}
