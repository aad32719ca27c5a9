// Package fakedisk is a device in memory that does to files what real devices
// do on a bad day: it loses and tears unsynced writes, fails, hangs, fills up
// and rots. It works under testing/synctest.
package fakedisk

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/kelpie/kelpie/internal/disk"
)

// DefaultCapacity is the size of a new Disk.
const DefaultCapacity = 1 << 40

// ErrOff is what every call returns once its boot has ended.
var ErrOff = fmt.Errorf("the machine is off: %w", syscall.EIO)

// Disk is a device with one file system on it.
type Disk struct {
	mu      sync.Mutex
	resumed sync.Cond // A hang or a boot has ended.
	random  *rand.Rand
	boot    *boot

	dirs     map[string]bool
	names    map[string]*inode
	durable  map[string]*inode // The names as last synced.
	unsynced []nameChange

	capacity    int64
	latency     time.Duration
	hung        bool
	failing     bool
	readOnly    bool
	failSyncs   bool
	ignoreSyncs bool
	cutAt       int // The value of writes at which the power goes.
	writes      int
	bytesRead   int64
}

// nameChange is one atomic change to a directory. Either path may be empty.
type nameChange struct {
	dir, from, to string
	inode         *inode
}

func (c nameChange) apply(names map[string]*inode) {
	delete(names, c.from)
	if c.to != "" {
		names[c.to] = c.inode
	}
}

// New returns an empty disk. The seed decides what a power cut keeps.
func New(seed uint64) *Disk {
	d := &Disk{
		random:   rand.New(rand.NewPCG(seed, 0)),
		dirs:     map[string]bool{"/": true, ".": true},
		names:    map[string]*inode{},
		durable:  map[string]*inode{},
		capacity: DefaultCapacity,
	}
	d.resumed.L = &d.mu
	d.reboot()
	return d
}

// FS returns the file system as the current boot sees it.
func (d *Disk) FS() disk.FS { return get(d, &d.boot) }

// Kill ends the boot as kill -9 ends a process: what was not synced stays
// visible, and a later power cut can still lose it.
func (d *Disk) Kill() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.reboot()
}

// PowerOff ends the boot, and keeps, loses or tears whatever was not synced.
func (d *Disk) PowerOff() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.powerOff()
}

// PowerOffAt cuts the power in the middle of the nth call from now that writes
// or syncs, counted from 1. Zero, or the end of the boot, calls it off.
func (d *Disk) PowerOffAt(n int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.cutAt = d.writes + n
}

func (d *Disk) reboot() {
	d.boot = &boot{Disk: d, locks: map[string]bool{}}
	d.cutAt = 0
	d.resumed.Broadcast()
}

func (d *Disk) powerOff() {
	for _, c := range d.unsynced {
		if d.random.IntN(2) == 0 {
			c.apply(d.durable)
		}
	}
	d.names, d.unsynced = maps.Clone(d.durable), nil
	for _, path := range slices.Sorted(maps.Keys(d.names)) {
		d.names[path].crash(d.random)
	}
	d.reboot()
}

// Fail makes all I/O fail with EIO, or work again. Like the other faults, it
// outlasts the boot.
func (d *Disk) Fail(on bool) { set(d, &d.failing, on) }

// SetReadOnly makes all changes fail with EROFS, as a file system does after an error.
func (d *Disk) SetReadOnly(on bool) { set(d, &d.readOnly, on) }

// FailSyncs makes syncs alone fail. A failed sync drops the unsynced data.
func (d *Disk) FailSyncs(on bool) { set(d, &d.failSyncs, on) }

// IgnoreSyncs makes syncs succeed and do nothing.
func (d *Disk) IgnoreSyncs(on bool) { set(d, &d.ignoreSyncs, on) }

// Hang makes every call wait for Release or for the end of its boot.
func (d *Disk) Hang() { set(d, &d.hung, true) }

// Release ends a Hang.
func (d *Disk) Release() {
	set(d, &d.hung, false)
	d.resumed.Broadcast()
}

// SetLatency makes every call take that long.
func (d *Disk) SetLatency(latency time.Duration) { set(d, &d.latency, latency) }

// SetCapacity sets how many bytes the files may take before ENOSPC. It may be
// less than they already take.
func (d *Disk) SetCapacity(bytes int64) { set(d, &d.capacity, bytes) }

// Writes counts the calls so far that wrote or synced.
func (d *Disk) Writes() int { return get(d, &d.writes) }

// BytesRead counts the bytes read so far.
func (d *Disk) BytesRead() int64 { return get(d, &d.bytesRead) }

// Allocated returns how many bytes the files take, without their holes.
func (d *Disk) Allocated() int64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.allocated()
}

func (d *Disk) allocated() (bytes int64) {
	for _, n := range d.names {
		bytes += int64(len(n.pages)) * pageSize
	}
	return bytes
}

func (d *Disk) free() int64 { return max(d.capacity-d.allocated(), 0) }

// Flip flips a bit of the byte at off in a file, and reports whether the file
// stores such a byte.
func (d *Disk) Flip(path string, off int64) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	n := d.names[filepath.Clean(path)]
	return n != nil && n.flip(off)
}

// Spoil makes reads of the 4 KiB around off fail with EIO until they are
// written again, as a bad sector does. The file must exist.
func (d *Disk) Spoil(path string, off int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.names[filepath.Clean(path)].spoiled[off/pageSize] = true
}

// Rot flips a bit in every aligned 4 KiB block that starts with content, or
// with its first 4 KiB, and returns how many there were.
func (d *Disk) Rot(content []byte) (count int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	content = content[:min(len(content), pageSize)]
	for _, n := range d.names {
		for i, p := range n.pages {
			if bytes.HasPrefix(p[:], content) && n.flip(i*pageSize+int64(len(content)/2)) {
				count++
			}
		}
	}
	return count
}

func set[T any](d *Disk, field *T, value T) {
	d.mu.Lock()
	defer d.mu.Unlock()
	*field = value
}

func get[T any](d *Disk, field *T) T {
	d.mu.Lock()
	defer d.mu.Unlock()
	return *field
}
