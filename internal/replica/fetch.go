package replica

import (
	"context"
	"errors"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// fetch returns what another disk lacks of a layer. It takes no lock, because
// its caller holds one and two disks may be mending each other. A write that
// overtakes it makes it fail with errChanged.
func (d *Disk) fetch(ctx context.Context, q fetchRequest) (fetchReply, *buffer.Buffer, error) {
	v, err := d.admit(ctx, q.address, d.supplies)
	if err != nil {
		return fetchReply{}, nil, err
	}
	if d.knownStale(v.key) {
		return fetchReply{}, nil, errChanged
	}
	return d.supply(v, q)
}

func (d *Disk) supply(v view, q fetchRequest) (fetchReply, *buffer.Buffer, error) {
	r := fetchReply{progress: progress{Mark: d.markOf(v.volume)}, Busy: d.service.guests.here()}
	before := d.store.Stat(v.key)
	sums, err := d.store.Sums(v.key, q.Layer)
	if err != nil {
		return r, nil, err
	}
	extents, body, err := d.readDifference(v.key, q.Layer, sums, q.Have)
	if err != nil {
		return r, body, err
	}
	if digestOf(d.store.Stat(v.key)) != digestOf(before) {
		return r, body, errChanged
	}
	r.Version, r.Rest, r.Extents, r.Epoch = before.Version, restOf(before, q.Layer), extents, d.state().Epoch
	return r, body, d.stillCurrent(q.address)
}

// readDifference reads the blocks in which sums differ from theirs. One that
// cannot be read is given as lost.
func (d *Disk) readDifference(key store.Key, layer ids.Layer, sums, theirs *store.Sums) ([]store.Extent, *buffer.Buffer, error) {
	var wanted store.Blocks
	for block, sum := range sums {
		if sum != theirs[block] && sum.Kind() == store.Data {
			wanted.Set(block)
		}
	}
	body := buffer.Get(wanted.Count() * ids.BlockSize)
	rest := body.Bytes
	for block, count := range wanted.Runs() {
		into := rest[:count*ids.BlockSize]
		_, err := d.store.Read(store.Read{Key: key, Sees: only(layer), Block: block, Into: into})
		if damage, ok := errors.AsType[*store.DamageError](err); ok {
			d.damage.suspect(key)
			into = into[:0]
			for i := range count {
				if damage.Blocks.Has(block + i) {
					sums[block+i] = store.Sum(store.Lost)
				} else {
					into = append(into, blockOf(rest, i)...)
				}
			}
		} else if err != nil {
			return nil, body, err
		}
		rest = rest[len(into):]
	}
	body.Bytes = body.Bytes[:len(body.Bytes)-len(rest)]
	var extents []store.Extent
	for block, sum := range sums {
		if sum != theirs[block] {
			extents = extend(extents, block, sum.Kind())
		}
	}
	return extents, body, nil
}

func only(layer ids.Layer) func(ids.Layer) bool {
	return func(l ids.Layer) bool { return l == layer }
}

func blockOf(p []byte, i int) []byte { return p[i*ids.BlockSize:][:ids.BlockSize] }

// extend adds one block to a list of extents.
func extend(extents []store.Extent, block int, kind store.Kind) []store.Extent {
	if n := len(extents) - 1; n >= 0 && extents[n].Kind == kind && extents[n].Block+extents[n].Count == block {
		extents[n].Count++
		return extents
	}
	return append(extents, store.Extent{Block: block, Count: 1, Kind: kind})
}

// restOf returns a digest of an object's layers other than one.
func restOf(i store.Info, except ids.Layer) (digest uint64) {
	for _, l := range i.Layers {
		if l.ID != except {
			digest += ids.Mix(ids.Mix(uint64(l.ID)) + l.Digest)
		}
	}
	return digest
}

// digestOf returns a digest of an object's version and contents.
func digestOf(i store.Info) uint64 {
	return ids.Mix(ids.Mix(uint64(i.Version.Generation))+i.Version.Seq) + restOf(i, 0)
}

// fetched is a fetchReply whose extents have their data.
type fetched struct {
	fetchReply
	body *buffer.Buffer
}

// sourced is a premise that a view holds, and that its source has not gone down
// since. A group that cannot spare the source does not change when it does.
type sourced struct {
	view
	source ids.Disk
}

func (p sourced) holdsIn(state *catalog.State) bool {
	return p.view.holdsIn(state) && (state.Up(p.source) || !p.state.Up(p.source))
}

// fetchFrom asks source for what differs from have.
func (d *Disk) fetchFrom(ctx context.Context, v view, source ids.Disk, layer ids.Layer, have *store.Sums) (fetched, error) {
	s := d.service
	f, err := gatherOne(ctx, s.peers, sourced{v, source}, source, func(ctx context.Context, disk ids.Disk) (fetched, error) {
		r, body, err := opFetch.call(ctx, s.peers, disk, fetchRequest{v.address(), layer, have})
		return fetched{r, body}, err
	})
	if err != nil {
		return f, err
	}
	if f.Busy {
		s.guests.noteElsewhere()
	}
	if err := attach(f.Extents, f.bytes()); err != nil {
		return f, err
	}
	// What the source has dropped, it dropped by the catalog of its epoch.
	return f, d.reach(ctx, f.Epoch)
}

func (f fetched) bytes() []byte { return bytesOf(f.body) }

func bytesOf(b *buffer.Buffer) []byte {
	if b == nil {
		return nil
	}
	return b.Bytes
}
