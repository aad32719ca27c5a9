// Package parallel joins a stream, whose extents come one by one and in order, to
// a device that is fast only with many requests in flight.
package parallel

import (
	"context"
	"iter"
	"sync"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/snapshot"
)

// What may be in flight: enough large requests to keep several disks busy, and
// enough small ones to hide their latency.
const (
	maxBytes    = 32 << 20
	maxRequests = 64
)

// Range is a run of bytes. One that is known to be Zero is not read.
type Range struct {
	Offset, Length int64
	Zero           bool
}

// ReadFunc fills p with the bytes at off. It is called concurrently.
type ReadFunc func(ctx context.Context, p []byte, off int64) error

// Read reads ranges and hands them to use in order, in pieces of at most an
// object. A piece's data is valid only during the call.
func Read(ctx context.Context, ranges iter.Seq2[Range, error], read ReadFunc, use func(snapshot.Extent) error) error {
	q := queue{read: read, use: use}
	defer q.reading.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	for r, err := range ranges {
		for err == nil && r.Length > 0 {
			piece := r
			if !r.Zero {
				piece.Length = min(r.Length, ids.ObjectSize-r.Offset%ids.ObjectSize)
			}
			err = q.push(ctx, piece)
			r.Offset, r.Length = r.Offset+piece.Length, r.Length-piece.Length
		}
		if err != nil {
			return err
		}
	}
	for len(q.pieces) > 0 {
		if err := q.pop(); err != nil {
			return err
		}
	}
	return nil
}

type queue struct {
	read    ReadFunc
	use     func(snapshot.Extent) error
	pieces  []piece
	bytes   int
	reading sync.WaitGroup
}

type piece struct {
	snapshot.Extent
	memory *buffer.Buffer
	done   chan error
}

func (q *queue) push(ctx context.Context, r Range) error {
	for len(q.pieces) >= maxRequests || q.bytes >= maxBytes {
		if err := q.pop(); err != nil {
			return err
		}
	}
	p := piece{Extent: snapshot.Extent{Offset: r.Offset, Length: r.Length}, done: make(chan error, 1)}
	if r.Zero {
		p.done <- nil
	} else {
		p.memory = buffer.Get(int(r.Length))
		p.Data = p.memory.Bytes
		q.reading.Go(func() { p.done <- q.read(ctx, p.Data, p.Offset) })
	}
	q.pieces, q.bytes = append(q.pieces, p), q.bytes+len(p.Data)
	return context.Cause(ctx)
}

func (q *queue) pop() error {
	p := q.pieces[0]
	q.pieces, q.bytes = q.pieces[1:], q.bytes-len(p.Data)
	if err := <-p.done; err != nil {
		return err
	}
	defer p.memory.Release()
	return q.use(p.Extent)
}
