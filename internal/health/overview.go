package health

import (
	"cmp"
	"maps"
	"slices"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
)

// Overview is a status, with the figures behind its problems.
type Overview struct {
	api.Status
	Disks   []api.Disk `json:"disks"`
	Margins []Margin   `json:"margins"`
	// Recovering is set if some of the groups that are Moving have a disk to move to.
	Recovering bool `json:"recovering"`
	// LostBytes are bad on every copy.
	LostBytes int64 `json:"lost_bytes"`
	// Unvouched is set if some volume has ranges that may be stale.
	Unvouched bool `json:"unvouched"`
}

// Margin is how far the volumes of one policy are from losing data.
type Margin struct {
	Policy  string `json:"policy"`
	Volumes int    `json:"volumes"`
	// Groups counts those that the volumes reach. The Degraded ones lack a copy
	// or a shard, and the Stalled ones so many that writes wait.
	Groups   int `json:"groups"`
	Degraded int `json:"degraded"`
	Stalled  int `json:"stalled"`
	// Spare is how many more zones the weakest group can lose and still be read.
	// It is negative if that cannot be read now, and FullSpare if nothing is missing.
	Spare     int `json:"spare"`
	FullSpare int `json:"full_spare"`
}

// Overview judges the cluster, and gives the figures.
func (s Survey) Overview() Overview {
	o := Overview{Status: s.Status(), Disks: s.Disks(), Margins: s.margins(), Recovering: s.recovering(), Unvouched: len(s.unvouched()) > 0}
	for _, lost := range s.losses() {
		o.LostBytes += lost.Bytes
	}
	return o
}

func (s Survey) recovering() bool {
	working := s.working()
	for _, g := range s.State.Groups() {
		if slices.ContainsFunc(g.Home, func(d ids.Disk) bool { return working[d] && !slices.Contains(g.InSync, d) }) {
			return true
		}
	}
	return false
}

// margins lists the policies that have volumes, the weakest first.
func (s Survey) margins() []Margin {
	margins, working := []Margin{}, s.working()
	reaches := reachOf(s.State)
	for _, policy := range slices.Sorted(maps.Keys(reaches)) {
		scheme, r := s.State.Policies[policy].Scheme, reaches[policy]
		full := scheme.Width() - scheme.Needed()
		m := Margin{Policy: scheme.String(), Volumes: r.volumes, Groups: len(r.groups), Spare: full, FullSpare: full}
		for id := range r.groups {
			g := s.State.Group(id)
			spare := working.worth(g) - scheme.Needed()
			if m.Spare = min(m.Spare, spare); spare < full {
				m.Degraded++
			}
			if working.stall(scheme, g) != noStall {
				m.Stalled++
			}
		}
		margins = append(margins, m)
	}
	slices.SortStableFunc(margins, func(a, b Margin) int { return cmp.Compare(a.Spare, b.Spare) })
	return margins
}

// reach is the groups in which a policy's volumes have objects, written or not.
type reach struct {
	volumes int
	groups  map[ids.Group]bool
}

func reachOf(s *catalog.State) map[ids.Policy]*reach {
	reaches := map[ids.Policy]*reach{}
	for v := range s.AllVolumes() {
		r := reaches[v.Policy]
		if r == nil {
			r = &reach{groups: map[ids.Group]bool{}}
			reaches[v.Policy] = r
		}
		if Unnamed(v) == "" {
			r.volumes++
		}
		for i := ids.Index(0); len(r.groups) < v.GroupCount() && i.Offset() < v.Extent(); i++ {
			r.groups[v.Group(i)] = true
		}
	}
	return reaches
}
