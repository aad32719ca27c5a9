package schedule

import (
	"slices"
	"sync"

	"github.com/kelpie/kelpie/internal/disk/fakedisk"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/sim"
	"github.com/kelpie/kelpie/internal/store"
)

// doom bounds what is lost for good. All of it is on one node, and so on one copy
// or shard of any group, and only where every in-sync set can spare one.
type doom struct {
	mu      sync.Mutex
	node    *sim.Node
	whole   bool       // The node never comes back.
	disks   []ids.Disk // These never do.
	devices []*fakedisk.Disk
}

func (d *doom) took(n *sim.Node) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.whole && d.node == n
}

// mend ends a device's passing faults.
func (d *doom) mend(device *fakedisk.Disk) {
	d.mu.Lock()
	defer d.mu.Unlock()
	device.FailSyncs(false)
	device.Fail(slices.Contains(d.devices, device))
}

// condemn turns the blow on the doomed node, if any may be, and notes its loss.
func (b *blow) condemn(note func(*doom)) bool {
	d := &b.doom
	d.mu.Lock()
	defer d.mu.Unlock()
	if b.missed = b.fragile() || d.whole; b.missed {
		return false
	}
	if d.node == nil {
		d.node = b.node
	}
	b.node = d.node
	b.Tracef("the doomed node is %s", d.node.Name)
	note(d)
	return true
}

// onLastCopies reports whether some group depends on a stand-in, or is about to. It can then
// spare no disk.
func (b *blow) onLastCopies() bool {
	state := b.Latest()
	for id, g := range state.Groups() {
		if g.Short || state.Blocked(id) {
			return true
		}
	}
	return false
}

func (b *blow) loseNode() {
	b.missed = b.onLastCopies()
	if !b.missed && b.condemn(func(d *doom) { d.whole = true }) {
		b.PowerOff(b.node.Name)
	}
}

func (b *blow) loseDisk() {
	b.missed = b.onLastCopies()
	if b.missed {
		return
	}
	b.condemn(func(d *doom) {
		which := b.IntN(len(b.node.Devices()))
		id := b.node.DiskID(which)
		if b.missed = id == 0; !b.missed {
			device := b.node.Devices()[which]
			d.disks, d.devices = append(d.disks, id), append(d.devices, device)
			device.Fail(true)
		}
	})
}

// rot flips bits in some stored blocks. It spares the journal, whose loss is that of
// the disk.
func (b *blow) rot() {
	if !b.condemn(func(*doom) {}) {
		return
	}
	devices := b.node.Devices()
	which := b.IntN(len(devices))
	st := b.Store(b.node.DiskID(which))
	if b.missed = true; st == nil {
		return
	}
	blocks := b.someBlocks(st)
	if st.Checkpoint() != nil {
		return
	}
	for _, block := range blocks {
		if devices[which].Rot(block) > 0 {
			b.missed = false
		}
	}
}

func (b *blow) someBlocks(st *store.Store) (blocks [][]byte) {
	for range 8 {
		key, off := pick(b.dice, st.Keys(pick(b.dice, st.Volumes()))), pick(b.dice, b.layout.cells).off
		layer := pick(b.dice, st.Stat(key).Layers).ID
		r := store.Read{
			Key: key, Sees: func(l ids.Layer) bool { return l == layer },
			Block: int(off % ids.ObjectSize / ids.BlockSize), Into: make([]byte, ids.BlockSize),
		}
		if policy := b.Latest().Policies[key.Group.Policy()]; policy != nil {
			r.Block /= policy.Needed() // A shard has a block for each stripe.
		}
		// Zeros would match the store's own files too.
		if _, err := st.Read(r); err == nil && slices.Max(r.Into[:wordSize]) > 0 {
			blocks = append(blocks, r.Into)
		}
	}
	return blocks
}
