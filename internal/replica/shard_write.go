package replica

import (
	"bytes"
	"errors"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/erasure"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// neighboursAtOnce bounds the reads that one write makes at a time.
const neighboursAtOnce = 16

// draft is the new contents of the stripes that a batch touches.
type draft struct {
	code *erasure.Code
	// blocks has the contents of those that are not zeros.
	blocks map[int][]byte
	// written are those that the batch sets.
	written store.Blocks
	// kept are beside those and already in the top layer, so they need not be sent.
	kept store.Blocks
}

func newDraft(code *erasure.Code, parts []part) *draft {
	d := &draft{code: code, blocks: map[int][]byte{}}
	for _, e := range extentsIn(parts) {
		for i := range e.Count {
			if d.written.Set(e.Block + i); e.Kind == store.Data {
				d.blocks[e.Block+i] = blockOf(e.Data, i)
			}
		}
	}
	return d
}

// encode turns a batch into whole stripes. Until every node knows markers, a request
// fails if it shares a stripe with a block that is lost.
func (w *Writer) encode(v view, base ids.Version, parts []part) (change, error) {
	for {
		d := newDraft(v.code, parts)
		damaged, err := w.readNeighbours(v, base, d)
		if err != nil {
			return change{}, err
		}
		if damaged.Empty() {
			return d.encode(blankOf(v, base))
		}
		parts = slices.DeleteFunc(parts, func(p part) bool {
			both := v.code.StripesOf(newDraft(v.code, []part{p}).written).Within(damaged)
			if !both.Empty() {
				p.request.err = ErrDamaged
			}
			return !both.Empty()
		})
	}
}

// readNeighbours completes a draft's stripes, and returns those that it could not.
func (w *Writer) readNeighbours(v view, base ids.Version, d *draft) (damaged store.Blocks, err error) {
	neighbours := d.code.BlocksOf(d.code.StripesOf(d.written)).Without(d.written)
	var mu sync.Mutex
	var reads errgroup.Group
	reads.SetLimit(neighboursAtOnce)
	for block, count := range neighbours.Runs() {
		for count > 0 {
			// One read stays within a stripe, so that damage is laid to the right one.
			first, n := block, min(count, d.code.K-block%d.code.K)
			block, count = block+n, count-n
			reads.Go(func() error {
				contents, own, err := w.readOrMark(v, base, first, n)
				mu.Lock()
				defer mu.Unlock()
				if errors.Is(err, ErrDamaged) {
					damaged.Set(first / d.code.K)
					return nil
				}
				d.kept.Add(own)
				for i := 0; i < n && err == nil; i++ {
					if !allZeros(blockOf(contents, i)) {
						d.blocks[first+i] = blockOf(contents, i)
					}
				}
				return err
			})
		}
	}
	err = reads.Wait()
	return damaged, err
}

// readOrMark is readWhole, with a marker in the place of each block that is lost.
func (w *Writer) readOrMark(v view, base ids.Version, first, count int) ([]byte, store.Blocks, error) {
	contents, own, err := w.readWhole(v, base, first, count)
	if !errors.Is(err, ErrDamaged) || v.state.Format < catalog.SecondFormat {
		return contents, own, err
	}
	for i := range count {
		block, _, err := w.readWhole(v, base, first+i, 1)
		if errors.Is(err, ErrDamaged) {
			block = v.lostMarker(first + i)
		} else if err != nil {
			return nil, store.Blocks{}, err
		}
		copy(blockOf(contents, i), block)
	}
	return contents, store.Blocks{}, nil
}

func allZeros(block []byte) bool { return bytes.Count(block, []byte{0}) == len(block) }

// encode returns each shard's extents. A stripe that a trim leaves all zeros is blank.
func (d *draft) encode(blank store.Kind) (change, error) {
	var stored store.Blocks
	for block := range d.blocks {
		stored.Set(block / d.code.K)
	}
	size, width := stored.Count()*ids.BlockSize, d.code.K+d.code.M
	c := change{extents: make([][]store.Extent, width), coded: buffer.Get(size * width)}
	shards := make([][]byte, width)
	for i := range shards {
		shards[i] = c.coded.Bytes[i*size:][:size:size]
	}
	n := 0
	for stripe := range stored.All() {
		for i, shard := range shards[:d.code.K] {
			into := blockOf(shard, n)
			clear(into[copy(into, d.blocks[stripe*d.code.K+i]):])
		}
		n++
	}
	if size > 0 {
		if err := d.code.Encode(shards); err != nil {
			return c, err
		}
	}
	touched := d.code.StripesOf(d.written)
	for i, shard := range shards {
		kept := d.code.StripesOf(d.code.BlocksOn(ids.Shard(i), touched).Within(d.kept))
		c.extents[i] = shardExtents(shard, touched, stored, kept, blank)
	}
	return c, nil
}

// shardExtents returns the touched stripes of one shard. data has the stored ones.
func shardExtents(data []byte, touched, stored, kept store.Blocks, blank store.Kind) (extents []store.Extent) {
	for stripe := range touched.All() {
		if !stored.Has(stripe) {
			extents = extend(extents, stripe, blank)
			continue
		}
		if !kept.Has(stripe) {
			extents = extend(extents, stripe, store.Data)
			if e := &extents[len(extents)-1]; e.Count == 1 {
				e.Data = data[:ids.BlockSize]
			} else {
				e.Data = e.Data[:e.Count*ids.BlockSize]
			}
		}
		data = data[ids.BlockSize:]
	}
	return extents
}
