package store

import (
	"fmt"
	"slices"
	"syscall"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/ids"
)

// checkSeal refuses an index and a journal of which one has fallen behind. The
// seal may lag by one checkpoint, since it is written second.
func (j *journal) checkSeal(checkpoint uint64) error {
	buf := buffer.Get(2 * ids.BlockSize)
	defer buf.Release()
	if _, err := j.file.ReadAt(buf.Bytes, sealsAt); err != nil {
		return fmt.Errorf("cannot read %s: %w", j.path, err)
	}
	var sealed uint64
	for i := range 2 {
		if d, ok := openFrame(blockOf(buf.Bytes, i), j.salt); ok {
			sealed = max(sealed, d.u64())
		}
	}
	if checkpoint == 0 || checkpoint < sealed || checkpoint > sealed+1 {
		return fmt.Errorf("the index ends at checkpoint %d, but the journal names checkpoint %d: %w",
			checkpoint, sealed, ErrCorrupt)
	}
	return nil
}

// replay calls apply for each batch from a position on. Only the last batch
// can be torn. In any other, data that fails its sum has rotted, and a read of
// that block will say so.
func (j *journal) replay(at int64, apply func(batch) error) error {
	r := &ringReader{journal: j, buf: buffer.Get(maxBatch)}
	defer r.buf.Release()
	b, found := r.expect(at)
	for found {
		next, more := r.expect(b.next)
		if !more && !r.hasItsData(b) {
			at = b.next
			break
		}
		if err := apply(b); err != nil {
			return err
		}
		at, b, found = b.next, next, more
	}
	// A batch is written only once all before it are durable.
	for ahead := at + ids.BlockSize; ahead <= at+maxBatch && r.err == nil; ahead += ids.BlockSize {
		if _, found := r.batchAt(ahead); found {
			return fmt.Errorf("%s has lost the changes at position %d: %w", j.path, at, ErrCorrupt)
		}
	}
	return r.err
}

// resume readies the journal for new batches. It erases the start of any torn
// one, which a second torn write could otherwise complete.
func (j *journal) resume(checkpoint uint64, r ring) error {
	if err := j.seal(checkpoint); err != nil {
		return err
	}
	if r.head-r.tail == j.size {
		return nil
	}
	return writeBlock(j.file, nil, ringAt+r.head%j.size)
}

// ringReader reads the ring in large steps. After an error it finds nothing.
type ringReader struct {
	journal    *journal
	buf        *buffer.Buffer
	from, to   int64   // The positions that buf holds.
	unreadable []int64 // Those of them that it could not read.
	err        error
}

// bytes returns whole blocks, up to maxBatch, until the next call.
func (r *ringReader) bytes(at int64, n int) []byte {
	const step = 256 << 10
	if r.err == nil && (at < r.from || at+int64(n) > r.to) {
		r.from, r.to = at, at+int64(max(n, step))
		var err error
		if r.unreadable, err = r.journal.salvage(r.buf.Bytes[:r.to-at], at); err != nil {
			r.err = fmt.Errorf("cannot read %s: %w", r.journal.path, err)
		}
	}
	if r.err != nil {
		return make([]byte, n)
	}
	return r.buf.Bytes[at-r.from:][:n]
}

// expect is batchAt where the next batch would be. Records that cannot be read there
// may have been acknowledged.
func (r *ringReader) expect(at int64) (batch, bool) {
	b, found := r.batchAt(at)
	if found || r.err != nil {
		return b, found
	}
	end := at + ids.BlockSize
	if start := r.bytes(at, ids.BlockSize); le.Uint64(start[frameHeader:]) == uint64(at) {
		end = at + int64(wholeBlocks(int(min(frameSize(start), maxBatch))))
	}
	if slices.ContainsFunc(r.unreadable, func(bad int64) bool { return at <= bad && bad < end }) {
		r.err = fmt.Errorf("cannot read %s at position %d: %w", r.journal.path, at, syscall.EIO)
	}
	return b, false
}

// batchAt returns the batch at a position, if its records are whole. One left
// from an earlier lap names another position.
func (r *ringReader) batchAt(at int64) (batch, bool) {
	start := r.bytes(at, ids.BlockSize)
	size := frameSize(start)
	if le.Uint64(start[frameHeader:]) != uint64(at) || size > maxBatch {
		return batch{}, false
	}
	d, ok := openFrame(r.bytes(at, wholeBlocks(int(size))), r.journal.salt)
	if !ok {
		return batch{}, false
	}
	var records []*record
	for d.u64(); d.more(); {
		records = append(records, d.record())
	}
	return newBatch(at, records), true
}

func (r *ringReader) hasItsData(b batch) bool {
	data := r.bytes(b.dataAt, int(b.next-b.dataAt))
	for _, record := range b.records {
		for _, p := range record.pieces {
			for i := 0; p.journalled() && i < p.count; i++ {
				// A bad sector is no sign of a torn write.
				if SumOf(record.id.key, p.block+i, data[:ids.BlockSize]) != p.sums[i] && !slices.Contains(r.unreadable, b.next-int64(len(data))) {
					return false
				}
				data = data[ids.BlockSize:]
			}
		}
	}
	return true
}
