package store

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/kelpie/kelpie/internal/disk"
	"github.com/kelpie/kelpie/internal/ids"
)

const (
	cellSize        = 64 << 10
	blocksPerCell   = cellSize / ids.BlockSize
	cellsPerObject  = ids.ObjectSize / cellSize
	segmentSize     = 8 << 40 // Half of the largest file that ext4 allows.
	cellsPerSegment = segmentSize / cellSize
	maxSegments     = 1 << 32 / cellsPerSegment
	// A write that extends a file locks out all others, so files grow in steps.
	growthStep = 1 << 30
)

// homeOf returns where in the data files a block lives, given its cell.
func homeOf(cell uint32, block int) int64 {
	return int64(cell)*cellSize + int64(block%blocksPerCell)*ids.BlockSize
}

func segmentName(n int64) string { return fmt.Sprintf("data.%d", n) }

// dataFiles is the data files as one range of bytes. No call spans two of them.
type dataFiles struct {
	fs       disk.FS
	dir      string
	growing  gate
	segments [maxSegments]atomic.Pointer[segment]

	mu                sync.Mutex
	synced            sync.Cond
	started, finished uint64 // Syncs.
	syncErr           error
}

type segment struct {
	buffered, direct disk.File
	size             atomic.Int64
}

func openDataFiles(fsys disk.FS, dir string) (*dataFiles, error) {
	d := &dataFiles{fs: fsys, dir: dir, growing: newGate()}
	d.synced.L = &d.mu
	var err error
	for n := int64(0); n < maxSegments && err == nil; n++ {
		if err = d.open(n, 0); n > 0 && errors.Is(err, fs.ErrNotExist) {
			err = nil
			break
		}
	}
	if err == nil {
		err = d.sync()
	}
	if err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

func (d *dataFiles) open(n int64, mode disk.Mode) error {
	path := filepath.Join(d.dir, segmentName(n))
	buffered, err := d.fs.Open(path, mode)
	if err != nil {
		return err
	}
	g := &segment{buffered: buffered}
	size, err := buffered.Size()
	if err == nil && mode&disk.Create != 0 {
		err = d.fs.SyncDir(d.dir)
	}
	if err == nil {
		g.direct, err = d.fs.Open(path, disk.Direct)
	}
	if err != nil {
		return errors.Join(err, buffered.Close())
	}
	g.size.Store(size)
	d.segments[n].Store(g)
	return nil
}

func (d *dataFiles) each(do func(n int64, g *segment) error) (err error) {
	for n := range d.segments {
		if g := d.segments[n].Load(); g != nil {
			err = errors.Join(err, do(int64(n), g))
		}
	}
	return err
}

func (d *dataFiles) Close() error {
	return d.each(func(_ int64, g *segment) error { return errors.Join(g.buffered.Close(), g.direct.Close()) })
}

// access says how a read or a write treats the page cache.
type access uint8

const (
	buffered access = iota
	direct
	cachedOnly // For reads that must not wait.
)

func (g *segment) file(how access) disk.File {
	if how == direct {
		return g.direct
	}
	return g.buffered
}

func (d *dataFiles) read(p []byte, at int64, how access) error {
	g := d.segments[at/segmentSize].Load()
	if g == nil {
		return io.ErrUnexpectedEOF
	}
	if how == cachedOnly {
		return g.buffered.ReadCached(p, at%segmentSize)
	}
	_, err := g.file(how).ReadAt(p, at%segmentSize)
	return err
}

func (d *dataFiles) write(p []byte, at int64, how access) error {
	g, err := d.reach(at + int64(len(p)) - 1)
	if err == nil {
		_, err = g.file(how).WriteAt(p, at%segmentSize)
	}
	return err
}

// reach returns the segment with the byte at, made or grown if need be.
func (d *dataFiles) reach(at int64) (*segment, error) {
	n, off := at/segmentSize, at%segmentSize
	if g := d.segments[n].Load(); g != nil && off < g.size.Load() {
		return g, nil
	}
	d.growing.lock()
	defer d.growing.unlock()
	if d.segments[n].Load() == nil {
		if err := d.open(n, disk.Create); err != nil {
			return nil, err
		}
	}
	g := d.segments[n].Load()
	if size := (off/growthStep + 1) * growthStep; size > g.size.Load() {
		if err := g.buffered.Truncate(size); err != nil {
			return nil, err
		}
		g.size.Store(size)
	}
	return g, nil
}

func (d *dataFiles) punch(at, n int64) error {
	if g := d.segments[at/segmentSize].Load(); g != nil {
		return optional(g.buffered.Punch(at%segmentSize, n))
	}
	return nil
}

// punchFrom punches a cell and all that follow it.
func (d *dataFiles) punchFrom(cell uint32) error {
	return d.each(func(n int64, g *segment) error {
		if from := max(homeOf(cell, 0)-n*segmentSize, 0); from < g.size.Load() {
			return optional(g.buffered.Punch(from, g.size.Load()-from))
		}
		return nil
	})
}

// sync makes the writes so far durable. Callers share syncs, one at a time: the
// kernel reports a lost write only once, and all of them must hear of it.
func (d *dataFiles) sync() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	for want := d.started + 1; d.finished < want && d.syncErr == nil; {
		if d.started > d.finished {
			d.synced.Wait()
			continue
		}
		d.started++
		d.mu.Unlock()
		err := d.each(func(_ int64, g *segment) error { return g.buffered.Sync() })
		d.mu.Lock()
		if d.finished++; err != nil {
			d.syncErr = fmt.Errorf("%w: %w", errLostWrites, err)
		}
		d.synced.Broadcast()
	}
	return d.syncErr
}
