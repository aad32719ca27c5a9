package replica

import (
	"context"
	"errors"
	"slices"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// pullAttempts is how often a pull starts over when writes overtake it. Those to
// a member stop by the second, since the writer then waits for this disk.
const pullAttempts = 3

// begun is the version of a new object that has only some of its layers. No
// write has it, since generations count from 1.
var begun = ids.Version{Seq: 1}

// source picks an in-sync disk for self to fetch from, so that the work spreads.
func (v view) source(self ids.Disk) ids.Disk {
	return Source(v.state, v.key.Group, self)
}

// pull makes a locked object equal to source's, fetching only the blocks that
// differ, and returns how many bytes those were. If want is not nil, source must
// be at that version. A shard has no one source: it is worked out from the others.
//
// The top layer and the version change last and together. The frozen layers go
// first under the old version, so a crash leaves no version on other contents.
func (d *Disk) pull(ctx context.Context, v view, source ids.Disk, want *ids.Version) (moved int64, err error) {
	ctx, cancel := context.WithTimeout(ctx, copyTimeout)
	defer cancel()
	p := puller{disk: d, view: v, source: source}
	attempt := p.copy
	if v.code != nil {
		attempt = p.rebuild
	}
	for range pullAttempts {
		if err = attempt(ctx, want); !errors.Is(err, errChanged) {
			break
		}
	}
	if err == nil && p.lost {
		// A block that only a disk which is down can supply stays marked as lost for now.
		// To wait for that disk would keep this one from ever taking its place.
		if _, err = d.mend(ctx, v); errors.Is(err, errUnasked) {
			err = nil
		}
	}
	return p.moved, err
}

func (p *puller) copy(ctx context.Context, want *ids.Version) error {
	err := p.top(ctx, want)
	if errors.Is(err, errRestDiffers) {
		if err = p.frozen(ctx); err == nil {
			err = p.top(ctx, want)
		}
	}
	return err
}

var errRestDiffers = errors.Join(errChanged, errors.New("its frozen layers differ"))

// errUnsound means that the source cannot read a write which was never acknowledged.
// To take that would destroy the good blocks under it.
var errUnsound = errors.New("the source's last write is damaged")

func isLost(e store.Extent) bool { return e.Kind == store.Lost }

type puller struct {
	disk   *Disk
	view   view
	source ids.Disk
	moved  int64
	lost   bool // This copy or the source could not read some block.
	// copied is the digest of the source's frozen layers, once they have been
	// fetched. This copy's own differs from it where blocks were lost.
	copied *uint64
}

// top fetches the top layer, and applies it if nothing else differs.
func (p *puller) top(ctx context.Context, want *ids.Version) error {
	d, key, layer := p.disk, p.view.key, p.view.volume.Top()
	have := d.store.Stat(key)
	f, err := p.fetch(ctx, layer)
	defer f.body.Release()
	switch {
	case err != nil:
		return err
	case want != nil && f.Version != *want:
		return errChanged
	case f.Version.IsZero():
		err = d.discardOne(absentAtSource{f.Mark}, key)
	case d.inSync(p.view.group) && f.Version.After(have.Version.Max(f.Mark)) && slices.ContainsFunc(f.Extents, isLost):
		return errUnsound
	case f.Rest != restOf(have, layer) && (p.copied == nil || f.Rest != *p.copied):
		return errRestDiffers
	default:
		err = p.apply(ctx, layer, f, f.Version, f.Version == have.Version)
	}
	if err == nil {
		d.store.SetMark(key.Volume, f.Mark)
	}
	return err
}

// frozen fetches the other layers that differ.
func (p *puller) frozen(ctx context.Context) error {
	d, s := p.disk, p.disk.service
	theirs, err := gatherOne(ctx, s.peers, sourced{p.view, p.source}, p.source, func(ctx context.Context, disk ids.Disk) (objectState, error) {
		return opStat.ask(ctx, s.peers, disk, statRequest{address: p.view.address()})
	})
	if err != nil {
		return err
	}
	have, top := d.store.Stat(p.view.key), p.view.volume.Top()
	p.copied = nil
	for _, layer := range differingLayers(have, theirs.Info) {
		if layer == top {
			continue
		}
		if layer > top {
			return errChanged // A snapshot was taken meanwhile.
		}
		f, err := p.fetch(ctx, layer)
		if err == nil {
			// What lies below a layer that this copy was written in was complete by then.
			complete := d.inSync(p.view.group) || have.Version == f.Version ||
				!p.view.unvouched() && !empty(have) && layer < have.Layers[len(have.Layers)-1].ID
			err = p.apply(ctx, layer, f, have.Version.Max(begun), complete)
		}
		f.body.Release()
		if err != nil {
			return err
		}
	}
	p.copied = new(restOf(theirs.Info, top))
	return nil
}

func (p *puller) fetch(ctx context.Context, layer ids.Layer) (fetched, error) {
	have, err := p.disk.store.Sums(p.view.key, layer)
	if err != nil {
		return fetched{}, err
	}
	p.lost = p.lost || slices.Contains(have[:], store.Sum(store.Lost))
	return p.disk.fetchFrom(ctx, p.view, p.source, layer, have)
}

// apply stores what was fetched. If this copy is known to be of the same
// contents, it keeps its own blocks where the source has lost them.
func (p *puller) apply(ctx context.Context, layer ids.Layer, f fetched, version ids.Version, same bool) error {
	if same {
		f.Extents = slices.DeleteFunc(f.Extents, isLost)
		if len(f.Extents) == 0 {
			return nil
		}
	} else if slices.ContainsFunc(f.Extents, isLost) {
		right, err := p.stillRight(ctx, layer, f.Version)
		if err != nil {
			return err
		}
		f.Extents = sparing(f.Extents, right)
	}
	p.lost = p.lost || slices.ContainsFunc(f.Extents, isLost)
	p.moved += int64(len(f.bytes()))
	binding := p.disk.member(p.view.group) // Writes may be waiting for this one.
	_, err := p.disk.apply(store.Change{Key: p.view.key, Version: version, Layer: layer, Extents: f.Extents, Binding: binding})
	return err
}

// stillRight returns the blocks of a layer whose sums are the same here as on some in-sync
// disk that is at version. This copy may be the only one that can still read them.
func (p *puller) stillRight(ctx context.Context, layer ids.Layer, version ids.Version) (right store.Blocks, _ error) {
	d, v := p.disk, p.view
	have, err := d.store.Sums(v.key, layer)
	if err != nil {
		return right, err
	}
	readable := mapOfSums(have).stored.Without(mapOfSums(have).lost)
	for _, other := range v.group.InSync {
		if readable.Empty() || other == p.source || other == d.id || !v.state.Up(other) {
			continue
		}
		f, err := d.fetchFrom(ctx, v, other, layer, have)
		f.body.Release()
		if err != nil {
			return right, err
		}
		if f.Version != version {
			continue
		}
		same := readable
		for _, e := range f.Extents {
			same = same.Without(store.Run(e.Block, e.Count))
		}
		right.Add(same)
	}
	return right, nil
}

// sparing returns extents that call none of some blocks lost.
func sparing(extents []store.Extent, spared store.Blocks) (kept []store.Extent) {
	for _, e := range extents {
		if !isLost(e) {
			kept = append(kept, e)
			continue
		}
		lost := store.Run(e.Block, e.Count).Without(spared)
		for block, count := range lost.Runs() {
			kept = append(kept, store.Extent{Block: block, Count: count, Kind: store.Lost})
		}
	}
	return kept
}

// differingLayers returns the layers that are not the same in a and b, in order.
func differingLayers(a, b store.Info) []ids.Layer {
	times := map[store.LayerInfo]int{}
	for _, l := range slices.Concat(a.Layers, b.Layers) {
		times[l]++
	}
	var layers []ids.Layer
	for l, n := range times {
		if n == 1 {
			layers = append(layers, l.ID)
		}
	}
	slices.Sort(layers)
	return slices.Compact(layers)
}

func (d *Disk) level(ctx context.Context, q levelRequest) (levelReply, error) {
	v, err := d.lock(ctx, q.address, d.member)
	if err != nil {
		return levelReply{}, err
	}
	defer d.locks.unlock(v.key)
	before := d.store.Stat(v.key)
	if before.Version != q.Have {
		return levelReply{}, errChanged
	}
	if _, err = d.pull(ctx, v, q.Source, &q.Want); errors.Is(err, errUnsound) {
		return levelReply{Unsound: true}, nil
	}
	return levelReply{Changed: digestOf(d.store.Stat(v.key)) != digestOf(before)}, err
}
