package replica

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// A group can be whole and still have lost a block: its last copy rotted while it was being
// rebuilt. A former copy may have that block. So a disk offers its former copies to the
// in-sync disks, which take what they have lost, and it deletes none before that.

// offerRequest names the former copies that Donor has in the receiver's groups.
type offerRequest struct {
	Epoch  ids.Epoch
	Donor  ids.Disk
	Copies []formerCopy
}

type formerCopy struct {
	Group ids.Group
	Shard ids.Shard
}

func (m *offerRequest) fields(c *codec) {
	number(c, &m.Epoch)
	number(c, &m.Donor)
	list(c, &m.Copies, func(c *codec, f *formerCopy) {
		number(c, &f.Group)
		number(c, &f.Shard)
	})
}

type offerReply struct{ Mended bool }

func (m *offerReply) fields(c *codec) { flag(c, &m.Mended) }

// formerRequest is a fetch from a disk that no longer has a place in the group.
type formerRequest struct {
	fetchRequest
	Shard ids.Shard
}

func (m *formerRequest) fields(c *codec) {
	m.fetchRequest.fields(c)
	number(c, &m.Shard)
}

// offerFormerCopies offers those that it has not offered since their group last changed.
func (d *Disk) offerFormerCopies(ctx context.Context, state *catalog.State) error {
	ctx, cancel := context.WithTimeout(ctx, copyTimeout)
	defer cancel()
	offers, complete := d.planOffers(state)
	// What one disk takes, another may then take from it.
	for again := true; again; {
		again = false
		for _, taker := range slices.Sorted(maps.Keys(offers)) {
			peers, q := d.service.peers, offerRequest{state.Epoch, d.id, offers[taker]}
			r, err := gatherOne(ctx, peers, sourceUp{state, taker}, taker, func(ctx context.Context, disk ids.Disk) (offerReply, error) {
				return opOffer.ask(ctx, peers, disk, q)
			})
			if err != nil {
				return err
			}
			again = again || r.Mended
		}
	}
	for _, id := range complete {
		d.collector.offered[id] = state.Group(id).Epoch
	}
	return nil
}

// planOffers returns what to offer to each disk, and the groups that this will leave offered
// to all of their in-sync disks.
func (d *Disk) planOffers(state *catalog.State) (offers map[ids.Disk][]formerCopy, complete []ids.Group) {
	offers = map[ids.Disk][]formerCopy{}
	for _, id := range d.store.Groups() {
		g := state.Group(id)
		if g == nil || g.Salvaging || g.Keeps(d.id) && !g.Coded || d.collector.hasOffered(id, g) {
			continue
		}
		copies := d.formerCopiesIn(id, g)
		if len(copies) == 0 || state.Format < catalog.SecondFormat {
			complete = append(complete, id)
			continue
		}
		takers := slices.DeleteFunc(slices.Clone(g.InSync), func(disk ids.Disk) bool { return !state.Up(disk) })
		for _, taker := range takers {
			offers[taker] = append(offers[taker], copies...)
		}
		if len(takers) == len(g.InSync) {
			complete = append(complete, id)
		}
	}
	return offers, complete
}

func (d *Disk) formerCopiesIn(id ids.Group, g *catalog.Group) (copies []formerCopy) {
	for _, e := range d.store.List(id) {
		current := g.Keeps(d.id) && e.Shard == g.ShardOf(d.id)
		if !current && !slices.Contains(copies, formerCopy{id, e.Shard}) {
			copies = append(copies, formerCopy{id, e.Shard})
		}
	}
	return copies
}

// takeOffer mends this disk's damaged objects from another's former copies.
func (d *Disk) takeOffer(ctx context.Context, q offerRequest) (r offerReply, _ error) {
	if err := d.reach(ctx, q.Epoch); err != nil {
		return r, err
	}
	for key := range d.damage.entries() {
		v, err := d.viewOf(d.state(), key.Volume, key.Index)
		if err != nil || v.key != key {
			continue
		}
		for _, former := range q.Copies {
			if former.Group != key.Group {
				continue
			}
			mended, err := d.mendWithFormer(ctx, v.address(), q.Donor, former.Shard)
			if err != nil {
				return r, err
			}
			r.Mended = r.Mended || mended
		}
	}
	return r, nil
}

// mendWithFormer locks an object and mends it, first from a former copy and then from the
// in-sync ones. It reports whether that replaced any block.
func (d *Disk) mendWithFormer(ctx context.Context, a address, donor ids.Disk, shard ids.Shard) (bool, error) {
	// Writes wait for the lock, so a donor that fails must not keep it.
	ctx, cancel := context.WithTimeout(ctx, copyTimeout)
	defer cancel()
	v, err := d.lock(ctx, a, d.inSync)
	if err != nil {
		return false, err
	}
	defer d.locks.unlock(v.key)
	if !v.state.Up(donor) {
		return false, errStale
	}
	mended := false
	for _, layer := range d.store.Stat(v.key).Layers {
		_, bad, err := d.store.Verify(v.key, layer.ID)
		if err != nil {
			return false, err
		}
		damaged := bad.Count()
		if damaged == 0 {
			continue
		}
		if err := d.takeFromFormer(ctx, v, donor, shard, layer.ID, &bad); err != nil {
			return false, err
		}
		mended = mended || bad.Count() < damaged
	}
	found, err := d.mend(ctx, v)
	if errors.Is(err, errUnasked) {
		err = nil
	}
	return mended || found.Repaired > 0, err
}

// takeFromFormer takes out of bad the blocks that it could replace. The former copy may be
// stale, so a block must have the right sum, or come from the same version of the object.
func (d *Disk) takeFromFormer(ctx context.Context, v view, donor ids.Disk, shard ids.Shard, layer ids.Layer, bad *store.Blocks) error {
	asked, err := d.sumsWithout(v.key, layer, *bad)
	if err != nil {
		return err
	}
	peers, q := d.service.peers, formerRequest{fetchRequest{v.address(), layer, asked}, shard}
	f, err := gatherOne(ctx, peers, sourced{v, donor}, donor, func(ctx context.Context, disk ids.Disk) (fetched, error) {
		r, body, err := opFormer.call(ctx, peers, disk, q)
		return fetched{r, body}, err
	})
	defer f.body.Release()
	if err != nil {
		return err
	}
	if err := attach(f.Extents, f.bytes()); err != nil {
		return err
	}
	if shard != v.key.Shard {
		return d.decodeFromFormer(ctx, v, layer, formerShard{shard, dataBlocks(f.Extents)}, bad)
	}
	return d.replace(v, layer, f.Extents, bad, f.Version == d.store.Stat(v.key).Version)
}

// decodeFromFormer is takeFromFormer for another shard than this disk's own.
func (d *Disk) decodeFromFormer(ctx context.Context, v view, layer ids.Layer, former formerShard, bad *store.Blocks) error {
	q := shardRequest{Layer: layer, Frozen: layer < v.volume.Top(), stage: stage{Version: d.store.Stat(v.key).Version}, Want: *bad}
	right, err := d.decodeWith(ctx, v, q, former)
	if err != nil {
		return err
	}
	extents, body, err := right.extents(*bad)
	defer body.Release()
	if err != nil {
		return err
	}
	return d.replace(v, layer, extents, bad, false)
}

// dataBlocks returns the blocks of data in some extents, by their number.
func dataBlocks(extents []store.Extent) map[int][]byte {
	blocks := map[int][]byte{}
	for _, e := range extents {
		for i := 0; e.Kind == store.Data && i < e.Count; i++ {
			blocks[e.Block+i] = blockOf(e.Data, i)
		}
	}
	return blocks
}

// fetchFormer is fetch, whatever this disk's role.
func (d *Disk) fetchFormer(ctx context.Context, q formerRequest) (fetchReply, *buffer.Buffer, error) {
	v, err := d.admit(ctx, q.address, func(*catalog.Group) bool { return true })
	if err != nil {
		return fetchReply{}, nil, err
	}
	v.key.Shard = q.Shard
	return d.supply(v, q.fetchRequest)
}
