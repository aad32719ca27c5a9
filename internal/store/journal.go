package store

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"syscall"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/disk"
	"github.com/kelpie/kelpie/internal/ids"
)

// The journal's file: a header, two seals, a block for the stamp and for Ping, and the ring.
const (
	sealsAt = 1 * ids.BlockSize
	probeAt = 3 * ids.BlockSize
	ringAt  = 4 * ids.BlockSize
)

const (
	// maxBatch holds the largest record with a whole object of data.
	maxBatch      = ids.ObjectSize + 32<<10
	batchOverhead = frameHeader + 8
	// MinJournalSize holds the largest batch beside the reserve for trims.
	MinJournalSize = 6 << 20
)

// journal is the file in which changes become durable. A position in it counts
// the bytes ever written to the ring.
type journal struct {
	file disk.File
	path string
	size int64 // Of the ring.
	salt uint64
}

// batch is the records of one write to the ring. Their data follows them.
type batch struct {
	records          []*record
	at, dataAt, next int64
}

func newBatch(at int64, records []*record) batch {
	encoded, data := batchOverhead, 0
	for _, r := range records {
		e, d := r.size()
		encoded, data = encoded+e, data+d
	}
	dataAt := at + int64(wholeBlocks(encoded))
	return batch{records, at, dataAt, dataAt + int64(data)}
}

// createJournal writes the whole file, so that a commit needs no space and
// changes nothing of the file system's own.
func createJournal(c Config, h header) error {
	path := c.journalPath(h.Disk)
	f, err := c.FS.Open(path, disk.Create|disk.Direct)
	if err != nil {
		return err
	}
	defer f.Close()
	j := &journal{file: f, path: path, salt: h.salt}
	if old, err := j.readHeader(); errors.Is(err, ErrNewerFormat) || err == nil && old.Label != h.Label {
		return fmt.Errorf("%s is the journal of another disk; choose another directory for this one's", path)
	}
	if err := j.fill(h); err != nil {
		return errors.Join(err, c.FS.Remove(path))
	}
	return c.FS.SyncDir(c.journalDir())
}

func (j *journal) fill(h header) error {
	zeros := buffer.Get(1 << 20)
	defer zeros.Release()
	clear(zeros.Bytes)
	for at := int64(0); at < h.journalSize; at += 1 << 20 {
		if _, err := j.file.WriteAt(zeros.Bytes[:min(1<<20, h.journalSize-at)], at); err != nil {
			return err
		}
	}
	if err := errors.Join(writeBlock(j.file, h.encode(), 0), j.seal(1)); err != nil {
		return err
	}
	return j.file.Sync()
}

func openJournal(open opener, path string, want header) (*journal, error) {
	f, err := open(path, disk.Direct|disk.Synced)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("its journal is missing; check that the journals' directory is the same as before, and mounted: %w", err)
	} else if err != nil {
		return nil, err
	}
	j := &journal{file: f, path: path, size: want.journalSize - ringAt, salt: want.salt}
	h, err := j.readHeader()
	if err == nil && h != want {
		err = fmt.Errorf("%s is the journal of another disk (%s of cluster %s)", path, h.Disk, h.Cluster)
	}
	return j, err
}

func (j *journal) readHeader() (header, error) {
	buf := buffer.Get(ids.BlockSize)
	defer buf.Release()
	if _, err := j.file.ReadAt(buf.Bytes, 0); err != nil {
		return header{}, fmt.Errorf("cannot read %s: %w", j.path, err)
	}
	return decodeHeader(j.path, buf.Bytes)
}

// writeBlock writes p and zeros to the block at an offset of a file.
func writeBlock(f disk.File, p []byte, off int64) error {
	buf := buffer.Get(ids.BlockSize)
	defer buf.Release()
	clear(buf.Bytes[copy(buf.Bytes, p):])
	_, err := f.WriteAt(buf.Bytes, off)
	return err
}

// seal records that a checkpoint is durable. From then on, an index that lacks
// it has rotted, and was not merely torn.
func (j *journal) seal(checkpoint uint64) error {
	frame := finishFrame(le.AppendUint64(newFrame(nil), checkpoint), j.salt)
	return writeBlock(j.file, frame, sealsAt+int64(checkpoint%2)*ids.BlockSize)
}

// around does I/O on the ring, in two parts if it wraps.
func (j *journal) around(io func([]byte, int64) (int, error), p []byte, at int64) error {
	for len(p) > 0 {
		off := at % j.size
		n := min(int64(len(p)), j.size-off)
		if _, err := io(p[:n], ringAt+off); err != nil {
			return err
		}
		p, at = p[n:], at+n
	}
	return nil
}

func (j *journal) read(p []byte, at int64) error { return j.around(j.file.ReadAt, p, at) }

// salvage is read for when a bad sector should cost only its own block. It returns the
// positions of those that it left as zeros, and an error if they are many.
func (j *journal) salvage(p []byte, at int64) (unreadable []int64, _ error) {
	const most = 16
	if j.read(p, at) == nil {
		return nil, nil
	}
	for block := range slices.Chunk(p, ids.BlockSize) {
		if err := j.read(block, at); err != nil {
			if clear(block); len(unreadable) == most || !errors.Is(err, syscall.EIO) {
				return nil, err
			}
			unreadable = append(unreadable, at)
		}
		at += ids.BlockSize
	}
	return unreadable, nil
}

// write makes a batch durable.
func (j *journal) write(b batch) error {
	buf := buffer.Get(int(b.next - b.at))
	defer buf.Release()
	p := le.AppendUint64(newFrame(buf.Bytes), uint64(b.at))
	for _, r := range b.records {
		p = r.append(p)
	}
	p = padded(finishFrame(p, j.salt))
	for _, r := range b.records {
		for _, piece := range r.pieces {
			if piece.journalled() {
				p = append(p, piece.data...)
			}
		}
	}
	return j.around(j.file.WriteAt, p, b.at)
}
