package volume

import (
	"context"
	"strings"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/meter"
	"github.com/kelpie/kelpie/nbd"
)

// mapsAtOnce is how many objects that hold data one answer describes. QEMU asks
// about gigabytes and then uses only the first extent.
const mapsAtOnce = 8

// changesSince, with a snapshot's name, is the meta context of the blocks that differ
// from it. It has QEMU's prefix so that the clients of QEMU's bitmaps can read it.
const changesSince = "qemu:dirty-bitmap:"

const (
	hole  = nbd.StateHole | nbd.StateZero
	dirty = 1
)

func (d *device) contexts() (names []string) {
	for _, snap := range d.opened.Snapshots {
		if !snap.Deleted && snap.Top() != d.ref.Layer {
			names = append(names, changesSince+snap.Name)
		}
	}
	return names
}

// Extents describes allocation or changes, block by block.
func (d *device) Extents(ctx context.Context, metaContext string, off, length int64) ([]nbd.Extent, error) {
	d.used.Store(true)
	watch := d.traffic.waits.start(meter.Now())
	defer watch.stop()
	var since ids.Layer
	var in, out uint32 = 0, hole
	if name, ok := strings.CutPrefix(metaContext, changesSince); ok {
		snap, err := d.opened.SnapshotNamed(name)
		if err != nil {
			return nil, err
		}
		since, in, out = snap.Top(), dirty, 0
	}
	first, end := objectsOf(off, length)
	indexes, err := d.replicas.Existing(ctx, d.ref, since, first, end)
	if err != nil {
		return nil, report(err)
	}
	m := extentList{at: off, end: off + length}
	if len(indexes) > mapsAtOnce {
		indexes, m.end = indexes[:mapsAtOnce], indexes[mapsAtOnce].Offset()
	}
	ranges, err := d.rangesIn(ctx, since, indexes)
	for _, r := range ranges {
		m.reach(r.Offset, out)
		m.reach(r.Offset+r.Length, in)
	}
	m.reach(m.end, out)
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
