package sim

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/erasure"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// ErrTorn means that shards which should be of one stripe are not.
var ErrTorn = errors.New("a stripe is torn")

// shardRead is some stripes as one disk has them.
type shardRead struct {
	store.Result
	disk  ids.Disk
	shard ids.Shard
	bytes []byte
}

// ReadShards reads blocks of a coded object from every in-sync store that is open, and
// returns those that are present. It fails if a write has reached only some, unless the
// blocks are frozen. Any goroutine may call it.
func (c *Cluster) ReadShards(state *catalog.State, r store.Read, frozen bool) (present store.Blocks, err error) {
	policy := state.Policies[r.Key.Group.Policy()]
	code, count := erasure.For(policy.K, policy.M, policy.Cauchy), len(r.Into)/ids.BlockSize
	first, stripes, _ := code.Span(r.Block, count)
	room := buffer.Get(len(state.Group(r.Key.Group).InSync) * stripes * ids.BlockSize)
	defer room.Release()
	reads, err := c.readEachShard(state, store.Read{Key: r.Key, Sees: r.Sees, Block: first, Into: room.Bytes})
	if err != nil {
		return present, err
	}
	for _, read := range reads {
		present.Add(read.Present)
	}
	for _, read := range reads {
		if one := reads[0]; !frozen && !present.Empty() && read.Version != one.Version {
			return present, fmt.Errorf("%v is at %v on %s, and at %v on %s", r.Key,
				one.Version, state.DescribeDisk(one.disk), read.Version, state.DescribeDisk(read.disk))
		}
	}
	for _, read := range reads {
		if read.Present != present {
			return present, fmt.Errorf("%w: %s lacks some of %v", ErrTorn, state.DescribeDisk(read.disk), r.Key)
		}
	}
	shards, err := decodeAlike(state, code, reads)
	if err != nil {
		return present, fmt.Errorf("%v: %w", r.Key, err)
	}
	for i := range count {
		stripe, shard := code.Place(r.Block + i)
		copy(r.Into[i*ids.BlockSize:][:ids.BlockSize], shards[shard][(stripe-first)*ids.BlockSize:])
	}
	return code.BlocksOf(present), nil
}

// readEachShard divides r.Into among the in-sync disks.
func (c *Cluster) readEachShard(state *catalog.State, r store.Read) (reads []shardRead, err error) {
	g := state.Group(r.Key.Group)
	room, each := r.Into, len(r.Into)/len(g.InSync)
	for i, id := range g.InSync {
		s := c.Store(id)
		if s == nil {
			continue
		}
		r.Key.Shard, r.Into = g.ShardOf(id), room[i*each:][:each]
		result, err := s.Read(r)
		if err != nil {
			return nil, fmt.Errorf("%v on %s: %w", r.Key, state.DescribeDisk(id), err)
		}
		reads = append(reads, shardRead{result, id, r.Key.Shard, r.Into})
	}
	return reads, nil
}

// decodeAlike returns all the shards that K of the reads imply, if the rest agree.
func decodeAlike(state *catalog.State, code *erasure.Code, reads []shardRead) ([][]byte, error) {
	shards := make([][]byte, code.K+code.M)
	var have erasure.Shards
	for _, read := range reads {
		if have.Count() < code.K {
			shards[read.shard], have = read.bytes, have.With(read.shard)
		}
	}
	if have.Count() < code.K {
		return nil, fmt.Errorf("running nodes have only %d in-sync shards", have.Count())
	}
	if err := code.Decode(shards, ^erasure.Shards(0)); err != nil {
		return nil, err
	}
	for _, read := range reads {
		if !bytes.Equal(read.bytes, shards[read.shard]) {
			return nil, fmt.Errorf("%w: shard %d on %s, at %v, does not fit the others", ErrTorn, read.shard, state.DescribeDisk(read.disk), read.Version)
		}
	}
	return shards, nil
}
