package store

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"slices"

	"github.com/kelpie/kelpie/internal/disk"
)

const (
	compactionSlack = 256 << 10 // A small index is not worth rewriting.
	compactedFrame  = 1 << 20   // Bounds the memory that reading a frame takes.
)

// checkpoint numbers a saved state, and says where replay goes on from it.
// Number 0 marks a frame of a compacted index that is not its last.
type checkpoint struct {
	number   uint64
	position int64
}

// index is a log of frames, each a checkpoint and the entries that it changed.
// An entry has a name and a value. The last of a name counts, and an empty
// value deletes it.
type index struct {
	fs   disk.FS
	path string
	salt uint64
	file disk.File

	extent
	renamed bool // The file's name is not yet durable.
}

func openIndex(fsys disk.FS, path string, salt uint64) (*index, error) {
	f, err := fsys.Open(path, 0)
	return &index{fs: fsys, path: path, salt: salt, file: f}, err
}

func (x *index) Close() error { return x.file.Close() }

func appendEntry(p, name, value []byte) []byte {
	p = append(append(p, byte(len(name))), name...)
	return append(le.AppendUint32(p, uint32(len(value))), value...)
}

func encodeIndexFrame(c checkpoint, entries []byte, salt uint64) []byte {
	p := le.AppendUint64(le.AppendUint64(newFrame(nil), c.number), uint64(c.position))
	return finishFrame(append(p, entries...), salt)
}

// extent is how far the whole frames of an index reach.
type extent struct {
	last      checkpoint
	size      int64
	compacted int64 // The size after the last compaction.
}

// scan visits the entries of the whole frames, in order.
func (x *index) scan(visit func(name, value []byte) error) (e extent, err error) {
	size, err := x.file.Size()
	if err != nil {
		return e, err
	}
	r := bufio.NewReaderSize(io.NewSectionReader(x.file, 0, size), int(min(size, compactedFrame)))
	var frame []byte
	for size-e.size >= frameHeader {
		header, err := r.Peek(frameHeader)
		if err != nil || frameSize(header) > size-e.size {
			return e, err
		}
		frame = slices.Grow(frame[:0], int(frameSize(header)))[:frameSize(header)]
		if _, err := io.ReadFull(r, frame); err != nil {
			return e, err
		}
		d, ok := openFrame(frame, x.salt)
		if !ok {
			break
		}
		if e.size += int64(len(frame)); e.last.number == 0 {
			e.compacted = e.size
		}
		for e.last = (checkpoint{d.u64(), int64(d.u64())}); d.more(); {
			if err := visit(d.bytes(int(d.u8())), d.bytes(int(d.u32()))); err != nil {
				return e, err
			}
		}
	}
	return e, nil
}

// load visits the entries, and finds where the next frame goes.
func (x *index) load(visit func(name, value []byte) error) (err error) {
	x.extent, err = x.scan(visit)
	return err
}

func (x *index) tempPath() string { return x.path + ".new" }

// dropDebris removes an unfinished compaction, and a torn frame, which a later
// torn frame could otherwise complete. It makes what load found durable.
func (x *index) dropDebris() error {
	if err := x.fs.Remove(x.tempPath()); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := x.file.Truncate(x.size); err != nil {
		return err
	}
	return x.file.Sync()
}

// append makes a checkpoint durable.
func (x *index) append(position int64, entries []byte) error {
	if x.renamed {
		if err := x.fs.SyncDir(filepath.Dir(x.path)); err != nil {
			return err
		}
		x.renamed = false
	}
	next := checkpoint{x.last.number + 1, position}
	frame := encodeIndexFrame(next, entries, x.salt)
	if _, err := x.file.WriteAt(frame, x.size); err != nil {
		return err
	}
	if err := x.file.Sync(); err != nil {
		return err
	}
	x.last, x.size = next, x.size+int64(len(frame))
	return nil
}

func (x *index) bloated() bool { return x.size > 2*x.compacted+compactionSlack }

// compact rewrites the index with only the entries that count. It works from
// the file, so it holds up no write. Until the next frame, the old file is as
// good as the new one.
func (x *index) compact() error {
	temp := x.tempPath()
	f, err := x.fs.Open(temp, disk.Create)
	if err != nil {
		return err
	}
	size, err := x.copyTo(f)
	if err == nil {
		err = x.fs.Rename(temp, x.path)
	}
	if err != nil {
		return errors.Join(err, f.Close(), x.fs.Remove(temp))
	}
	old := x.file
	x.file, x.size, x.compacted, x.renamed = f, size, size, true
	return old.Close()
}

func (x *index) copyTo(f disk.File) (size int64, err error) {
	var entries []byte
	flush := func(c checkpoint) error {
		n, err := f.WriteAt(encodeIndexFrame(c, entries, x.salt), size)
		entries, size = entries[:0], size+int64(n)
		return err
	}
	err = x.scanLatest(func(name, value []byte) error {
		if entries = appendEntry(entries, name, value); len(entries) >= compactedFrame {
			return flush(checkpoint{})
		}
		return nil
	})
	if err == nil {
		err = flush(x.last)
	}
	if err == nil {
		err = f.Truncate(size)
	}
	if err == nil {
		err = f.Sync()
	}
	return size, err
}

// scanLatest visits only the entries that count.
func (x *index) scanLatest(visit func(name, value []byte) error) error {
	latest := map[[maxEntryName]byte]uint32{}
	pass := func(each func(key [maxEntryName]byte, n uint32, name, value []byte) error) error {
		var n uint32
		found, err := x.scan(func(name, value []byte) error {
			var key [maxEntryName]byte
			copy(key[:], name)
			n++
			return each(key, n, name, value)
		})
		if err == nil && found.last != x.last {
			err = fmt.Errorf("%s has rotted at offset %d: %w", x.path, found.size, ErrCorrupt)
		}
		return err
	}
	err := pass(func(key [maxEntryName]byte, n uint32, _, _ []byte) error {
		latest[key] = n
		return nil
	})
	if err != nil {
		return err
	}
	return pass(func(key [maxEntryName]byte, n uint32, name, value []byte) error {
		if latest[key] != n || len(value) == 0 {
			return nil
		}
		return visit(name, value)
	})
}
