package replica

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/erasure"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// unit returns the bytes that a reply has for each wanted stripe.
func (q *shardRequest) unit() int {
	if q.Prints {
		return erasure.PrintSize
	}
	return ids.BlockSize
}

// shard gives another disk what it needs to work out its own. Like fetch, it takes no
// lock, and fails if a write overtakes it.
func (d *Disk) shard(ctx context.Context, q shardRequest) (shardReply, *buffer.Buffer, error) {
	v, err := d.admit(ctx, q.address, d.inSync)
	if err != nil {
		return shardReply{}, nil, err
	}
	if q.Frozen && d.knownStale(v.key) {
		return shardReply{}, nil, errStale
	}
	before := d.store.Stat(v.key)
	undone := !q.Over.IsZero() && before.Version == q.Over && before.Undo
	if !q.Frozen && !undone && before.Version != q.Version {
		return shardReply{}, nil, errChanged
	}
	r := shardReply{Busy: d.service.guests.here()}
	sums, err := d.sumsBefore(v.key, q.Layer, undone)
	if err != nil {
		return r, nil, err
	}
	r.layerMap = mapOfSums(sums)
	body, err := d.readWanted(store.Read{Key: v.key, Sees: only(q.Layer), Undo: undone}, q, sums, &r)
	if err != nil {
		return r, body, err
	}
	if after := d.store.Stat(v.key); !q.Frozen && (after.Version != before.Version || undone && !after.Undo) {
		return r, body, errChanged
	}
	r.Epoch = d.state().Epoch
	return r, body, d.stillCurrent(q.address)
}

// sumsBefore returns a layer's sums, as they were before the last write if undone is set.
func (d *Disk) sumsBefore(key store.Key, layer ids.Layer, undone bool) (*store.Sums, error) {
	sums, err := d.store.Sums(key, layer)
	if err != nil || !undone {
		return sums, err
	}
	saved, err := d.store.Sums(key, store.UndoLayer)
	if err != nil {
		return nil, err
	}
	for stripe, sum := range saved {
		if sum.Kind() == store.Vacant {
			sums[stripe] = store.Sum(store.Absent)
		} else if sum.Kind() != store.Absent {
			sums[stripe] = sum
		}
	}
	return sums, nil
}

// readWanted returns the wanted stripes' blocks or fingerprints, and notes the good ones.
// In the place of any other block it puts the sum that it should have.
func (d *Disk) readWanted(read store.Read, q shardRequest, sums *store.Sums, r *shardReply) (*buffer.Buffer, error) {
	blocks := buffer.Get(q.Want.Count() * ids.BlockSize)
	rest := blocks.Bytes
	for stripe, count := range q.Want.Runs() {
		read.Block, read.Into, rest = stripe, rest[:count*ids.BlockSize], rest[count*ids.BlockSize:]
		result, err := d.store.Read(read)
		if _, damaged := errors.AsType[*store.DamageError](err); damaged {
			d.damage.suspect(read.Key)
		} else if err != nil {
			return blocks, err
		}
		r.Good.Add(result.Stored)
		for i := range count {
			if !r.Good.Has(stripe + i) {
				binary.BigEndian.PutUint64(blockOf(read.Into, i), uint64(sums[stripe+i]))
			}
		}
	}
	if q.Prints {
		// Each print is written behind the block that is being read.
		prints := blocks.Bytes[:0]
		for block := range slices.Chunk(blocks.Bytes, ids.BlockSize) {
			prints = erasure.AppendPrint(prints, block)
		}
		blocks.Bytes = prints
	}
	return blocks, nil
}
