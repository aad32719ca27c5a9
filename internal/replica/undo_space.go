package replica

import (
	"github.com/kelpie/kelpie/internal/store"
)

// shedUndos drops the settled undos now, if they are eating into a nearly full disk's reserve.
// The collector would get to them within a second, but overwrites can fill a reserve in less.
// A failure is left for the collector to meet.
func (d *Disk) shedUndos() {
	if !d.undosCrowd.Load() || !d.undosCrowd.Swap(false) {
		return
	}
	var drops []store.Change
	state := d.state()
	for _, key := range d.store.WithUndo() {
		v, err := d.viewOf(state, key.Volume, key.Index)
		if err != nil || v.key != key || !d.inSync(v.group) || d.locks.try(key) != nil {
			continue
		}
		defer d.locks.unlock(key)
		if have := d.store.Stat(key); have.Undo && !have.Version.After(d.markOf(v.volume)) {
			drops = append(drops, store.Change{Key: key, Version: have.Version, Layer: v.volume.Top(), Undo: store.DropUndo})
		}
	}
	d.store.ApplyAll(drops)
}
