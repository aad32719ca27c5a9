package placement

import (
	"cmp"
	"math/big"
	"slices"
)

const (
	// shareUnit is one member, in the fixed-point numbers that shares are kept in.
	shareUnit = 1 << 16

	// tolerancePercent is how far a load may stray from its share before data is
	// moved for that alone. Without some slack, a change to one disk would set
	// off moves between the others.
	tolerancePercent = 4
)

// apportion sets each disk's share, its quota and the bounds of its load.
func (p *plan) apportion() {
	p.setShares()
	p.setQuotas()
	for _, d := range p.disks {
		slack := d.share / 100 * tolerancePercent
		d.most = max(d.quota, roundUp(d.share), roundDown(d.share+slack))
		d.least = min(roundDown(d.share), roundUp(d.share-slack))
		if d.held == noGroups {
			d.least = roundDown(d.share) // A new disk is filled all the way.
		}
	}
}

func roundDown(share int) int { return share / shareUnit }
func roundUp(share int) int   { return (share + shareUnit - 1) / shareUnit }

// setShares divides the members by weight. A zone that would get more than one
// member of every group gets just that, and the lighter zones divide the rest.
func (p *plan) setShares() {
	weights := make(map[*zone]*big.Int, len(p.zones))
	for _, z := range p.zones {
		weights[z] = totalWeight(z.disks)
	}
	zones := slices.Clone(p.zones)
	slices.SortStableFunc(zones, func(a, b *zone) int { return weights[b].Cmp(weights[a]) })

	positions, rest := p.width, totalWeight(p.disks)
	for _, z := range zones {
		if times(weights[z], positions).Cmp(rest) < 0 {
			z.setShares(positions*p.groups, rest)
			continue
		}
		z.setShares(p.groups, weights[z])
		positions--
		rest.Sub(rest, weights[z])
	}
}

// setShares gives the zone's disks their part of so many members, which disks of
// the given total weight divide.
func (z *zone) setShares(members int, total *big.Int) {
	for _, d := range z.disks {
		share := times(big.NewInt(d.weight), members)
		share = times(share, shareUnit)
		d.share = int(share.Quo(share, total).Int64())
	}
}

// setQuotas rounds the shares, the largest remainders upward, as far as their
// zones have room. Some placement meets all of these quotas exactly.
func (p *plan) setQuotas() {
	spare := p.width * p.groups
	taken := make(map[*zone]int, len(p.zones))
	for _, d := range p.disks {
		d.quota = roundDown(d.share)
		taken[d.zone] += d.quota
		spare -= d.quota
	}
	disks := slices.Clone(p.disks)
	slices.SortStableFunc(disks, func(a, b *disk) int { return cmp.Compare(b.share%shareUnit, a.share%shareUnit) })
	for _, d := range disks {
		if spare > 0 && taken[d.zone] < p.groups {
			d.quota++
			taken[d.zone]++
			spare--
		}
	}
}

func totalWeight(disks []*disk) *big.Int {
	sum := new(big.Int)
	for _, d := range disks {
		sum.Add(sum, big.NewInt(d.weight))
	}
	return sum
}

func times(x *big.Int, n int) *big.Int { return new(big.Int).Mul(x, big.NewInt(int64(n))) }
