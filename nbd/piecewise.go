package nbd

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"time"
)

// When the server is short of memory, a read or a write gets a payload that is smaller
// than itself. The connection's reader then serves it one piece after another through
// that payload. No other request of the connection is in flight meanwhile.

// pieces yields the offset and the memory of each piece. They end at multiples of the
// payload's size, so that none splits a sector or a block.
func (r *request) pieces() iter.Seq2[int64, []byte] {
	return func(yield func(int64, []byte) bool) {
		size, end := int64(len(r.payload.bytes)), int64(r.offset)+int64(r.length)
		for off := int64(r.offset); off < end; {
			length := min(size-off%size, end-off)
			if !yield(off, r.payload.bytes[:length]) {
				return
			}
			off += length
		}
	}
}

// writeInPieces receives, runs and answers a write. It returns an error if the
// connection broke.
func (t *transmission) writeInPieces(r *request) error {
	var failure error
	for off, piece := range r.pieces() {
		err := t.conn.reading.Err() // A probe may have undone the deadline that says so.
		if err == nil {
			_, err = io.ReadFull(t.in, piece)
		}
		if err != nil {
			t.window.release(r)
			return err
		}
		// After a failure the rest is still read, to keep the stream in step.
		if failure == nil {
			failure = t.callDevice(func(ctx context.Context) error { return t.device.Write(ctx, piece, off) })
		}
	}
	if failure == nil && r.flags&flagFUA != 0 {
		failure = t.callDevice(t.device.Flush)
	}
	t.answer(r, failure)
	return nil
}

// readInPieces runs and answers a read. It returns an error if the connection broke,
// or must be broken.
func (t *transmission) readInPieces(r *request) error {
	for off, piece := range r.pieces() {
		err := t.callDevice(func(ctx context.Context) error { return t.device.Read(ctx, piece, off) })
		if err != nil && (off == int64(r.offset) || t.mayFragment(r)) {
			t.answer(r, err)
			return nil
		}
		if err == nil {
			err = t.sendPiece(r, off, piece)
		} else {
			err = fmt.Errorf("a read failed after its reply had begun: %w", err)
		}
		if err != nil {
			t.conn.abort(err)
			t.window.release(r)
			return err
		}
	}
	t.window.release(r)
	return nil
}

// mayFragment reports whether each piece of a read can be a chunk of its own.
func (t *transmission) mayFragment(r *request) bool { return t.structured && r.flags&flagDF == 0 }

func (t *transmission) sendPiece(r *request, off int64, piece []byte) error {
	var head []byte
	switch {
	case t.mayFragment(r):
		last := uint64(off)+uint64(len(piece)) == r.offset+uint64(r.length)
		head = appendDataChunk(nil, r.cookie, uint64(off), len(piece), last)
	case off != int64(r.offset): // The first piece's header covers them all.
	case t.structured:
		head = appendDataChunk(nil, r.cookie, r.offset, int(r.length), true)
	default:
		head = appendSimpleReply(nil, r.cookie, 0)
	}
	t.replies.out.add(head)
	t.replies.out.add(piece)
	return t.replies.out.flush()
}

// callDevice waits for a call, and cancels it if the client goes away meanwhile.
func (t *transmission) callDevice(call func(context.Context) error) error {
	if err := t.conn.ctx.Err(); err != nil {
		return err
	}
	result := make(chan error, 1)
	go func() { result <- call(t.conn.ctx) }()
	for {
		select {
		case err := <-result:
			if errors.Is(err, ErrDisconnect) {
				t.conn.abort(err)
			}
			return err
		case <-time.After(probeInterval):
		}
		if t.conn.reading.Err() != nil {
			continue // The server is stopping, and a probe would undo its deadline.
		}
		if err := t.probe(); err != nil && t.conn.reading.Err() == nil {
			t.conn.abort(err)
		}
	}
}
