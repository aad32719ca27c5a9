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
		if _, damaged := errors.AsType[*store.DamageError](err); err != nil && !damaged {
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

type shardAnswer struct {
	shardReply
	body *buffer.Buffer
}

// decoded is one layer of this disk's shard, as the other shards imply it.
type decoded struct {
	// kinds has Lost for a wanted stripe that could not be decoded.
	kinds [ids.BlocksPerObject]store.Kind
	// units has the block or the fingerprint of each wanted stripe of data.
	units map[int][]byte
	moved int64
}

// decoder is one request to the other shards.
type decoder struct {
	hedge[shardAnswer]
	store *store.Store
	view  view
	own   erasure.Shards
	q     shardRequest
}

// decode works out a layer of this disk's shard. It calls a stripe lost only when
// every other in-sync disk has answered.
func (d *Disk) decode(ctx context.Context, v view, q shardRequest) (decoded, error) {
	s := d.service
	q.address, q.Want = v.address(), q.Want.Within(store.Run(0, v.code.Stripes()))
	c := decoder{store: d.store, view: v, own: erasure.Shards(0).With(v.key.Shard), q: q}
	c.hedge = askShards[shardAnswer](s, v, c.own, d.id)
	c.call = func(ctx context.Context, disk ids.Disk) (a shardAnswer, err error) {
		a.shardReply, a.body, err = opShard.call(ctx, s.peers, disk, q)
		if err == nil && len(bytesOf(a.body)) != q.Want.Count()*q.unit() {
			err = errMalformed
		}
		if a.Busy {
			s.guests.noteElsewhere()
		}
		if err == nil {
			// What the source has dropped, it dropped by the catalog of its epoch.
			err = d.reach(ctx, a.Epoch)
		}
		return a, err
	}
	c.enough = func(answers []answer[shardAnswer], slow bool) bool {
		return c.complete(answers) || slow && overtaken(answers)
	}
	answers, err := c.run(ctx, s.peers, v)
	switch {
	case c.complete(answers):
	case overtaken(answers):
		return decoded{}, errChanged
	case !errors.Is(err, errNoCopy) || slices.ContainsFunc(answers, func(a answer[shardAnswer]) bool { return a.err != nil }):
		return decoded{}, err
	}
	return c.result(answers)
}

func overtaken[R any](answers []answer[R]) bool {
	return slices.ContainsFunc(answers, func(a answer[R]) bool { return errors.Is(a.err, errChanged) })
}

// kindOf returns what a stripe is. Shards differ only in what they have lost, and in
// what they have pruned so far.
func kindOf(answers []answer[shardAnswer], stripe int) store.Kind {
	kind := store.Lost
	for _, a := range answers {
		switch m := &a.reply.layerMap; {
		case a.err != nil || m.lost.Has(stripe):
		case !m.present.Has(stripe):
			return store.Absent
		case !m.stored.Has(stripe):
			return store.Zero
		default:
			kind = store.Data
		}
	}
	return kind
}

func (c decoder) decodable(answers []answer[shardAnswer], stripe int) bool {
	return c.view.code.Yields(c.shardsIn(c.view, answers, func(a shardAnswer) bool { return a.Good.Has(stripe) }), c.own)
}

// complete reports whether the answers leave nothing in doubt.
func (c decoder) complete(answers []answer[shardAnswer]) bool {
	if !c.view.code.Yields(c.shardsIn(c.view, answers, nil), c.own) {
		return false
	}
	for stripe := range c.view.code.Stripes() {
		kind := kindOf(answers, stripe)
		if kind == store.Lost || kind == store.Data && c.q.Want.Has(stripe) && !c.decodable(answers, stripe) {
			return false
		}
	}
	return true
}

func (c decoder) result(answers []answer[shardAnswer]) (decoded, error) {
	code, unit := c.view.code, c.q.unit()
	d := decoded{units: map[int][]byte{}}
	for stripe := range code.Stripes() {
		d.kinds[stripe] = kindOf(answers, stripe)
	}
	for _, a := range answers {
		d.moved += int64(len(bytesOf(a.reply.body)))
	}
	shards, at := make([][]byte, code.K+code.M), -unit
	for stripe := range c.q.Want.All() {
		if at += unit; d.kinds[stripe] != store.Data {
			continue
		}
		clear(shards)
		for _, a := range answers {
			if a.err == nil && a.reply.Good.Has(stripe) {
				shards[c.view.group.ShardOf(c.disks[a.from])] = a.reply.body.Bytes[at:][:unit]
			}
		}
		if c.decodable(answers, stripe) {
			if err := code.Decode(shards, c.own); err != nil {
				return d, err
			}
		} else if c.q.Prints || !c.ownFits(answers, shards, stripe, at) {
			d.kinds[stripe] = store.Lost
			continue
		}
		d.units[stripe] = shards[c.view.key.Shard]
	}
	return d, nil
}

// ownFits adds this disk's block to the too few good ones of a stripe, and reports whether
// it is still right. It is if they then decode to the sum of a block that is damaged.
func (c decoder) ownFits(answers []answer[shardAnswer], shards [][]byte, stripe, at int) bool {
	key, own := c.view.key, make([]byte, ids.BlockSize)
	if result, err := c.store.Read(store.Read{Key: key, Sees: only(c.q.Layer), Block: stripe, Into: own}); err != nil || result.Stored.Empty() {
		return false
	}
	if shards[key.Shard] = own; c.view.code.Decode(shards, ^erasure.Shards(0)) != nil {
		return false
	}
	return slices.ContainsFunc(answers, func(a answer[shardAnswer]) bool {
		key.Shard = c.view.group.ShardOf(c.disks[a.from])
		return a.err == nil && !a.reply.Good.Has(stripe) &&
			store.SumOf(key, stripe, shards[key.Shard]) == store.Sum(binary.BigEndian.Uint64(a.reply.body.Bytes[at:]))
	})
}

// extents returns some stripes as they should be. Those of data must have been wanted.
func (d *decoded) extents(stripes store.Blocks) ([]store.Extent, *buffer.Buffer, error) {
	var extents []store.Extent
	body := buffer.Get(len(d.units) * ids.BlockSize)
	body.Bytes = body.Bytes[:0]
	for stripe := range stripes.All() {
		extents = extend(extents, stripe, d.kinds[stripe])
		body.Bytes = append(body.Bytes, d.units[stripe]...)
	}
	return extents, body, attach(extents, body.Bytes)
}
