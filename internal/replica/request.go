package replica

import (
	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// request is one caller's change to a range of bytes in an object. An empty one
// only settles the object.
type request struct {
	off, length int
	// data is a copy of the caller's bytes, within whole blocks; nil for zeros.
	// A disk that hangs may read it long after the caller has its answer.
	data *buffer.Buffer
	// ifAbsent, if set, limits the request to those of these blocks that are absent.
	ifAbsent *store.Blocks
	seq      uint64 // Of the write that carries it. The writer's lock guards it.
	done     chan struct{}
	err      error
}

func newZero(off, length int) *request {
	return &request{off: off, length: length, done: make(chan struct{})}
}

func newWrite(off int, p []byte) *request {
	r := newZero(off, len(p))
	first, end := r.blocks()
	r.data = buffer.Get((end - first) * ids.BlockSize)
	copy(r.data.Bytes[off%ids.BlockSize:], p)
	return r
}

// finish answers the caller with err, or else with an error of its own.
func (r *request) finish(err error) {
	if err != nil {
		r.err = err
	}
	close(r.done)
}

// blocks returns the blocks that the request touches.
func (r *request) blocks() (first, end int) {
	return r.off / ids.BlockSize, (r.off + r.length + ids.BlockSize - 1) / ids.BlockSize
}

func (r *request) overlaps(block, count int) bool {
	first, end := r.blocks()
	return first < block+count && block < end
}

// covers returns the bytes of a block that the request sets.
func (r *request) covers(block int) (from, to int) {
	start := block * ids.BlockSize
	return max(r.off-start, 0), min(r.off+r.length-start, ids.BlockSize)
}

// edges returns the blocks that the request sets only a part of.
func (r *request) edges() (edges []int) {
	first, end := r.blocks()
	for block := first; block < end; block = max(block+1, end-1) {
		if from, to := r.covers(block); to-from < ids.BlockSize {
			edges = append(edges, block)
		}
	}
	return edges
}

// extents returns the request as whole blocks. old has the present contents of
// each edge, and blank is the kind that reads as zeros.
func (r *request) extents(old map[int][]byte, blank store.Kind) (extents []store.Extent) {
	first, end := r.blocks()
	middle := store.Extent{Block: first, Count: end - first, Kind: blank}
	for block, contents := range old {
		from, to := r.covers(block)
		if r.data == nil {
			clear(contents[from:to])
		} else {
			copy(contents[from:to], blockOf(r.data.Bytes, block-first)[from:to])
		}
		edge := store.Extent{Block: block, Count: 1, Kind: store.Data, Data: contents}
		if r.data == nil && allZeros(contents) {
			edge.Kind, edge.Data = blank, nil
		}
		extents = append(extents, edge)
		if middle.Count--; block == first {
			middle.Block++
		}
	}
	if middle.Count == 0 {
		return extents
	}
	if r.data != nil {
		middle.Kind, middle.Data = store.Data, r.data.Bytes[(middle.Block-first)*ids.BlockSize:][:middle.Count*ids.BlockSize]
	}
	return append(extents, middle)
}

// disjoint returns how many of the first requests have no block in common.
func disjoint(requests []*request) int {
	if len(requests) < 2 {
		return len(requests)
	}
	var taken store.Blocks
	for n, r := range requests {
		first, end := r.blocks()
		for block := first; block < end; block++ {
			if taken.Has(block) {
				return n
			}
			taken.Set(block)
		}
	}
	return len(requests)
}
