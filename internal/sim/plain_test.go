package sim_test

import (
	"pgregory.net/rapid"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/sim"
)

// Everything happens within borderReach of one of the first few borders between
// objects, so that operations meet and all of a disk is cheap to compare.
const (
	borders     = 4
	borderReach = 3 * ids.BlockSize
)

// plainDisk is a volume or a snapshot with no layers: the bytes near each border.
type plainDisk struct {
	size int64
	near [borders][2 * borderReach]byte
}

// each calls f with the parts of a range that the disk keeps, and their offsets.
func (d *plainDisk) each(off, end int64, f func(part []byte, at int64)) {
	for i := range d.near {
		start := ids.Index(i).Offset() - borderReach
		if from, to := max(off, start, 0), min(end, start+2*borderReach); from < to {
			f(d.near[i][from-start:to-start], from)
		}
	}
}

func (d *plainDisk) write(p []byte, off int64) {
	d.each(off, off+int64(len(p)), func(part []byte, at int64) { copy(part, p[at-off:]) })
}

func (d *plainDisk) zero(off, end int64) {
	d.each(off, end, func(part []byte, _ int64) { clear(part) })
}

func (d *plainDisk) resize(size int64) {
	d.size = size
	d.zero(size, catalog.MaxVolumeSize)
}

func drawPlace(t *rapid.T, least, most int64) int64 {
	at := rapid.Int64Range(0, borders-1).Draw(t, "border")*ids.ObjectSize + rapid.Int64Range(-borderReach, borderReach).Draw(t, "distance")
	unit := rapid.SampledFrom([]int64{ids.BlockSize, 512, 1}).Draw(t, "unit")
	return min(max(at/unit*unit, least), most)
}

func drawSize(t *rapid.T) int64 { return drawPlace(t, 512, catalog.MaxVolumeSize) / 512 * 512 }

// drawData returns a write that lies near one border, and below size.
func drawData(t *rapid.T, size int64) (p []byte, off int64) {
	off = drawPlace(t, 0, size-1)
	room := (off+ids.ObjectSize/2)/ids.ObjectSize*ids.ObjectSize + borderReach - off
	length := min(rapid.Int64Range(1, 2*borderReach).Draw(t, "length"), room, size-off)
	return sim.Pattern(rapid.Uint64().Draw(t, "pattern"), length), off
}
