package volume

import (
	"context"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
	"github.com/kelpie/kelpie/nbd"
)

// mapsAtOnce is how many objects that hold data one answer describes. QEMU asks
// about gigabytes and then uses only the first extent.
const mapsAtOnce = 8

const hole = nbd.StateHole | nbd.StateZero

// Extents describes the volume's allocation, block by block.
func (d *device) Extents(ctx context.Context, _ string, off, length int64) ([]nbd.Extent, error) {
	d.used.Store(true)
	first, end := objectsOf(off, length)
	indexes, err := d.replicas.Existing(ctx, d.session.volume, first, end)
	if err != nil {
		return nil, report(err)
	}
	m := extentList{at: off, end: off + length}
	if len(indexes) > mapsAtOnce {
		indexes, m.end = indexes[:mapsAtOnce], indexes[mapsAtOnce].Offset()
	}
	stored := make([]store.Blocks, len(indexes))
	err = concurrently(len(indexes), func(i int) (err error) {
		stored[i], err = d.replicas.Stored(ctx, d.session.volume, indexes[i])
		return err
	})
	for i, index := range indexes {
		for block, count := range stored[i].Runs() {
			m.reach(index.Offset()+int64(block)*ids.BlockSize, hole)
			m.reach(index.Offset()+int64(block+count)*ids.BlockSize, 0)
		}
	}
	m.reach(m.end, hole)
	return m.extents, report(err)
}

// extentList builds the extents from at up to end.
type extentList struct {
	at, end int64
	extents []nbd.Extent
}

// reach says that what is not yet described below offset has these flags.
func (m *extentList) reach(offset int64, flags uint32) {
	length := min(offset, m.end) - m.at
	if length <= 0 {
		return
	}
	m.at += length
	if n := len(m.extents) - 1; n >= 0 && m.extents[n].Flags == flags {
		m.extents[n].Length += length
	} else {
		m.extents = append(m.extents, nbd.Extent{Length: length, Flags: flags})
	}
}
