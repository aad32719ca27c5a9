package placement

import (
	"slices"

	"github.com/kelpie/kelpie/internal/ids"
)

// plan is a placement in the making. It knows which disks are in a group, and
// leaves their positions to the very end.
type plan struct {
	groups int
	width  int
	disks  []*disk // In order of id.
	zones  []*zone
	byID   map[ids.Disk]*disk
	size   [ids.GroupsPerPolicy]int // How many members each group has so far.
}

type zone struct {
	disks []*disk
	holds groupSet
}

type disk struct {
	id     ids.Disk
	weight int64
	seed   uint64
	zone   *zone

	share int // Its exact part of all members, in units of 1/shareUnit.
	least int // With fewer members than this, it takes some.
	quota int // Its share, rounded so that the quotas add up.
	most  int // With more members than this, it gives some up.

	load  int
	holds groupSet
	held  groupSet // Its groups in the previous placement.
}

func newPlan(policy ids.Policy, groups, width int, sorted []Disk) *plan {
	p := &plan{groups: groups, width: width, byID: make(map[ids.Disk]*disk, len(sorted))}
	zones := map[string]*zone{}
	for _, in := range sorted {
		if in.Weight == 0 {
			continue
		}
		z := zones[in.Zone]
		if z == nil {
			z = &zone{}
			zones[in.Zone] = z
			p.zones = append(p.zones, z)
		}
		d := &disk{id: in.ID, weight: in.Weight, zone: z, seed: ids.Mix(ids.Mix(uint64(in.ID)) + uint64(policy))}
		z.disks = append(z.disks, d)
		p.disks = append(p.disks, d)
		p.byID[d.id] = d
	}
	return p
}

func (d *disk) join(g int) {
	d.load++
	d.holds.add(g)
	d.zone.holds.add(g)
}

func (d *disk) leave(g int) {
	d.load--
	d.holds.remove(g)
	d.zone.holds.remove(g)
}

// distance is the rendezvous hash of a disk and a group, in 32 bits.
func (d *disk) distance(g int) uint64 { return ids.Mix(d.seed+uint64(g)) >> 32 }

// pull is the disk's weight in a rendezvous: the room left in its quota. All
// disks thus fill at the same pace, and the last groups have as wide a choice
// as the first. A disk without room all but never beats one that has some.
func (d *disk) pull() uint64 { return uint64(max(d.quota-d.load, 0))<<16 + 1 }

// rendezvous returns the candidate with the least distance to g for its pull,
// of those whose zone g lacks, or nil if there is none.
func rendezvous(g int, candidates []*disk) *disk {
	var best *disk
	var bestDistance, bestPull uint64
	for _, d := range candidates {
		distance, pull := d.distance(g), d.pull()
		if (best == nil || distance*bestPull < bestDistance*pull) && !d.zone.holds.has(g) {
			best, bestDistance, bestPull = d, distance, pull
		}
	}
	return best
}

// recruit adds candidates to g until it is whole or none of them fits.
func (p *plan) recruit(g int, candidates []*disk) {
	for ; p.size[g] < p.width; p.size[g]++ {
		d := rendezvous(g, candidates)
		if d == nil {
			return
		}
		d.join(g)
	}
}

// find returns those of the named disks that may still hold groups.
func (p *plan) find(members []ids.Disk) []*disk {
	found := make([]*disk, 0, len(members))
	for _, id := range members {
		if d := p.byID[id]; d != nil {
			found = append(found, d)
		}
	}
	return found
}

// recall notes what each disk held.
func (p *plan) recall(previous [][]ids.Disk) {
	for g, members := range previous {
		for _, d := range p.find(members) {
			d.held.add(g)
		}
	}
}

// keep gives each group its previous members, one for each zone.
func (p *plan) keep(previous [][]ids.Disk) {
	for g, members := range previous {
		p.recruit(g, p.find(members))
	}
}

// fill makes every group whole.
func (p *plan) fill() {
	for g := range p.groups {
		p.recruit(g, p.disks)
	}
}

// arrange gives the members their positions: the old one to those that stayed,
// and the vacant ones to the others.
func (p *plan) arrange(previous [][]ids.Disk) [][]ids.Disk {
	groups := slices.Collect(slices.Chunk(make([]ids.Disk, p.groups*p.width), p.width))
	for g, members := range previous {
		for i, id := range members {
			if d := p.byID[id]; d != nil && d.holds.has(g) && !slices.Contains(groups[g], id) {
				groups[g][i] = id
			}
		}
	}
	for _, d := range p.disks {
		for g := range d.holds.without(&d.held, &noGroups) {
			// Starting anywhere spreads a disk evenly over data and parity shards.
			i := int(ids.Mix(d.distance(g)) % uint64(p.width))
			for groups[g][i] != 0 {
				i = (i + 1) % p.width
			}
			groups[g][i] = d.id
		}
	}
	return groups
}
