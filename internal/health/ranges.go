package health

import (
	"cmp"
	"maps"
	"slices"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
)

const (
	// maxRanges bounds the list of one volume. It holds all that a volume of
	// 128 GiB can have unvouched, however scattered.
	maxRanges = 16 << 10
	// maxAllRanges bounds the lists of all volumes together, to about 40 MB.
	maxAllRanges = 1 << 20
)

// Losses sorts damage by volume, and counts once what several nodes found. It
// leaves out what has since been deleted or cut off.
func Losses(s *catalog.State, damage []Damage) []api.VolumeRanges {
	byOffset := func(a, b Damage) int { return cmp.Compare(a.Offset, b.Offset) }
	lost, covered := map[*catalog.Volume]api.Ranges{}, map[ids.Volume]int64{}
	for _, d := range slices.SortedFunc(slices.Values(damage), byOffset) {
		v := s.Volume(d.Volume)
		if v == nil {
			continue
		}
		if start, end := max(d.Offset, covered[v.ID]), min(d.Offset+d.Length, v.Extent()); start < end {
			lost[v], covered[v.ID] = extend(lost[v], start, end, maxRanges), end
		}
	}
	losses, lineage := []api.VolumeRanges{}, NewLineage(s)
	for _, v := range slices.SortedFunc(maps.Keys(lost), ByName) {
		losses = append(losses, lineage.trace(v, lost[v]))
	}
	return losses
}

// extend adds the bytes from start to end, which lie past all that r has.
func extend(r api.Ranges, start, end int64, limit int) api.Ranges {
	r.Bytes += end - start
	switch last := len(r.Ranges) - 1; {
	case last >= 0 && r.Ranges[last].Offset+r.Ranges[last].Length == start:
		r.Ranges[last].Length += end - start
	case len(r.Ranges) < limit:
		r.Ranges = append(r.Ranges, api.Range{Offset: start, Length: end - start})
	default:
		r.Truncated = true
	}
	return r
}

// Unvouched returns the parts of a volume that lost every in-sync copy.
func Unvouched(s *catalog.State, v *catalog.Volume) api.Ranges {
	return newDoubts(s).ranges(v, maxRanges)
}

// AllUnvouched is Unvouched for every volume that has such parts.
func AllUnvouched(s *catalog.State) []api.VolumeRanges {
	return unvouchedAmong(s, slices.SortedFunc(s.AllVolumes(), ByName))
}

// InheritedUnvouched is Unvouched for every volume that v or its snapshots read from.
func InheritedUnvouched(s *catalog.State, v *catalog.Volume) []api.VolumeRanges {
	return unvouchedAmong(s, ancestors(s, v))
}

func unvouchedAmong(s *catalog.State, volumes []*catalog.Volume) []api.VolumeRanges {
	all, doubts, lineage, room := []api.VolumeRanges{}, newDoubts(s), NewLineage(s), maxAllRanges
	for _, v := range volumes {
		if r := doubts.ranges(v, min(maxRanges, room)); r.Bytes > 0 {
			all = append(all, lineage.trace(v, r))
			room -= len(r.Ranges)
		}
	}
	return all
}

// doubts measures what is unvouched without visiting every object, of which a
// volume may have 64 million.
type doubts struct {
	state *catalog.State
	// marks has the Unvouched of each policy's groups that have one, in order.
	marks map[ids.Policy][]ids.Volume
}

func newDoubts(s *catalog.State) doubts {
	marks := map[ids.Policy][]ids.Volume{}
	for id, g := range s.Groups() {
		if g.Unvouched != 0 {
			marks[id.Policy()] = append(marks[id.Policy()], g.Unvouched)
		}
	}
	for _, list := range marks {
		slices.Sort(list)
	}
	return doubts{s, marks}
}

// groups counts those that cannot vouch for a volume.
func (d doubts) groups(v *catalog.Volume) int64 {
	older, _ := slices.BinarySearch(d.marks[v.Policy], v.ID)
	return int64(len(d.marks[v.Policy]) - older)
}

// span returns the bytes of an object that are unvouched: all or none.
func (d doubts) span(v *catalog.Volume, size int64, i ids.Index) (start, end int64) {
	if d.state.Group(v.Group(i)).Unvouched < v.ID {
		return 0, 0
	}
	return i.Offset(), min(i.Offset()+ids.ObjectSize, size)
}

func (d doubts) bytes(v *catalog.Volume) int64 {
	groups := d.groups(v)
	if groups == 0 {
		return 0
	}
	// Each whole run of GroupCount objects visits every group once.
	size := v.Extent()
	run := int64(v.GroupCount())
	runs := size / (run * ids.ObjectSize)
	total := runs * groups * ids.ObjectSize
	for i := ids.Index(runs * run); i.Offset() < size; i++ {
		start, end := d.span(v, size, i)
		total += end - start
	}
	return total
}

func (d doubts) ranges(v *catalog.Volume, limit int) api.Ranges {
	r, total, size := api.Ranges{Ranges: []api.Range{}}, d.bytes(v), v.Extent()
	if total == size {
		return extend(r, 0, size, limit)
	}
	for i := ids.Index(0); r.Bytes < total && !r.Truncated; i++ {
		if start, end := d.span(v, size, i); start < end {
			r = extend(r, start, end, limit)
		}
	}
	r.Bytes = total
	return r
}
