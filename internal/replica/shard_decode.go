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
	// unasked is set if a stripe is called lost although an in-sync disk is down.
	unasked bool
}

// decoder is one request to the other shards.
type decoder struct {
	hedge[shardAnswer]
	store *store.Store
	view  view
	own   erasure.Shards
	q     shardRequest
	extra formerShard
}

// formerShard is some blocks of a former shard, by stripe. They may be stale, so what is
// decoded with their help must be checked against its sum.
type formerShard struct {
	shard  ids.Shard
	blocks map[int][]byte
}

// decode works out a layer of this disk's shard. It calls a stripe lost only when
// every other in-sync disk that is up has answered.
func (d *Disk) decode(ctx context.Context, v view, q shardRequest) (decoded, error) {
	return d.decodeWith(ctx, v, q, formerShard{})
}

// decodeWith is decode, with a former shard for the stripes that are one block short.
func (d *Disk) decodeWith(ctx context.Context, v view, q shardRequest, extra formerShard) (decoded, error) {
	s := d.service
	q.address, q.Want = v.address(), q.Want.Within(store.Run(0, v.code.Stripes()))
	c := decoder{store: d.store, view: v, own: erasure.Shards(0).With(v.key.Shard), q: q, extra: extra}
	c.hedge = askShards[shardAnswer](s, v, c.own, d.id)
	others := len(c.disks)
	c.disks = slices.DeleteFunc(c.disks, func(disk ids.Disk) bool { return !v.state.Up(disk) })
	someDown := len(c.disks) < others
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
	case someDown && !v.code.Yields(c.shardsIn(v, answers, nil), c.own):
		return decoded{}, errNoCopy
	}
	right, err := c.result(answers)
	right.unasked = someDown && !c.complete(answers)
	return right, err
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
		if c.decodable(answers, stripe) || c.addExtra(shards, stripe) {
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

// addExtra adds the former shard's block to the too few good ones of a stripe, if that makes
// them enough.
func (c decoder) addExtra(shards [][]byte, stripe int) bool {
	block := c.extra.blocks[stripe]
	good := 0
	for _, shard := range shards {
		if shard != nil {
			good++
		}
	}
	if block == nil || shards[c.extra.shard] != nil || good+1 < c.view.code.K {
		return false
	}
	shards[c.extra.shard] = block
	return true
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
