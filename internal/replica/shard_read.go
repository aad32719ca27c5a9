package replica

import (
	"context"
	"errors"
	"slices"

	"github.com/kelpie/kelpie/internal/erasure"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// To a disk, a shard is an object whose blocks are stripes. Layers hold whole stripes,
// so any one shard can say which are absent, zero or data.

// askShards returns a hedge that first asks the disks with the wanted shards or, if
// any of those is missing or doubtful, enough others to decode. It leaves out self.
func askShards[R any](s *Service, v view, wanted erasure.Shards, self ids.Disk) hedge[R] {
	var exact, others, rest []ids.Disk
	var have erasure.Shards
	for _, disk := range s.preferred(v) {
		switch shard := v.group.ShardOf(disk); {
		case disk == self:
		case have.Has(shard) || s.peers.doubtful(v, disk):
			rest = append(rest, disk)
		case wanted.Has(shard):
			exact, have = append(exact, disk), have.With(shard)
		default:
			others, have = append(others, disk), have.With(shard)
		}
	}
	h := hedge[R]{disks: slices.Concat(exact, others, rest), first: len(exact), more: len(v.group.InSync)}
	if len(exact) == 0 || len(exact) < wanted.Count() {
		h.first = v.code.K
	}
	return h
}

// shardsIn returns the shards of the good answers that match.
func (h hedge[R]) shardsIn(v view, answers []answer[R], match func(R) bool) (shards erasure.Shards) {
	for _, a := range answers {
		if a.err == nil && (match == nil || match(a.reply)) {
			shards = shards.With(v.group.ShardOf(h.disks[a.from]))
		}
	}
	return shards
}

// stripeRead is one attempt to read blocks of a coded object.
type stripeRead struct {
	hedge[readAnswer]
	view   view
	wanted erasure.Shards
}

func (s *Service) readStripes(ctx context.Context, v view, q readRequest, into []byte) (readReply, error) {
	stripes, r := q, stripeRead{view: v}
	stripes.Block, stripes.Count, r.wanted = v.code.Span(q.Block, q.Count)
	r.hedge = askShards[readAnswer](s, v, r.wanted, 0)
	r.call = func(ctx context.Context, disk ids.Disk) (readAnswer, error) { return s.readFrom(ctx, disk, stripes) }
	r.enough = func(answers []answer[readAnswer], slow bool) bool {
		// Shards that a write has split are soon equal again, unlike a silent one.
		return r.choose(answers) != nil || slow && r.shardsIn(v, answers, nil).Count() >= v.code.K
	}
	answers, err := r.run(ctx, s.peers, v)
	defer releaseAll(answers)
	chosen := r.choose(answers)
	switch {
	case chosen != nil:
		return r.assemble(answers, *chosen, q, into)
	case errors.Is(err, errNoCopy) && r.hopeless(answers) && len(v.state.Recalled(v.key.Group)) == 0:
		return readReply{}, ErrDamaged
	case err == nil:
		err = errNoCopy
	}
	return readReply{}, err
}

// with returns which answers can be decoded together with one. No write changes what
// a snapshot shows.
func (r stripeRead) with(one readAnswer) func(readAnswer) bool {
	return func(other readAnswer) bool { return r.view.frozen() || other.Version == one.Version }
}

// choose returns an answer that, with its like, gives the blocks.
func (r stripeRead) choose(answers []answer[readAnswer]) *readAnswer {
	for _, a := range answers {
		if a.err == nil && (a.reply.Present.Empty() || r.view.code.Yields(r.shardsIn(r.view, answers, r.with(a.reply)), r.wanted)) {
			return &a.reply
		}
	}
	return nil
}

// hopeless reports whether every disk has answered, and too few with good blocks.
func (r stripeRead) hopeless(answers []answer[readAnswer]) bool {
	return !r.view.code.Yields(r.shardsIn(r.view, answers, nil), r.wanted) &&
		!slices.ContainsFunc(answers, func(a answer[readAnswer]) bool { return a.err != nil && !errors.Is(a.err, ErrDamaged) })
}

func (r stripeRead) assemble(answers []answer[readAnswer], chosen readAnswer, q readRequest, into []byte) (readReply, error) {
	code, reply := r.view.code, chosen.readReply
	if reply.Present.Empty() {
		clear(into)
		return reply, nil
	}
	shards := make([][]byte, code.K+code.M)
	for _, a := range answers {
		if a.err == nil && r.with(chosen)(a.reply) {
			shards[r.view.group.ShardOf(r.disks[a.from])] = bytesOf(a.reply.body)
		}
	}
	if err := code.Decode(shards, r.wanted); err != nil {
		return reply, err
	}
	first, _ := code.Place(q.Block)
	for i := range q.Count {
		stripe, shard := code.Place(q.Block + i)
		contents := blockOf(shards[shard], stripe-first)
		if r.view.isMarker(q.Block+i, contents) {
			return reply, ErrDamaged
		}
		copy(blockOf(into, i), contents)
	}
	reply.Present = code.BlocksOf(reply.Present).Within(store.Run(q.Block, q.Count))
	reply.Own = code.BlocksOf(reply.Own).Within(reply.Present)
	return reply, nil
}

// widen turns a shard's map of stripes into the object's map of blocks.
func (r *readReply) widen(code *erasure.Code) {
	for _, set := range []*store.Blocks{&r.Present, &r.Stored, &r.Own, &r.Lost, &r.Changed} {
		*set = code.BlocksOf(*set)
	}
}
