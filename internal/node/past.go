package node

import (
	"errors"
	"fmt"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/consensus"
	"github.com/kelpie/kelpie/internal/health"
	"github.com/kelpie/kelpie/internal/replica"
	"github.com/kelpie/kelpie/internal/store"
)

// What a node does, and says, when its directory or one of its disks has gone back in time.

// floorOf returns the latest position of Raft's log that any of some disks has served under.
func floorOf(stores []*store.Store) func() consensus.Position {
	var floor consensus.Position
	for _, s := range stores {
		stamp := s.Stamp()
		if seen := (consensus.Position{Term: stamp.Term, Index: stamp.Index}); floor.Before(seen) {
			floor = seen
		}
	}
	return func() consensus.Position { return floor }
}

func (p *Parts) applied() (term, index uint64) {
	position := p.Consensus.Applied()
	return position.Term, position.Index
}

// oldLogTroubles explains why a node whose directory was restored elects no leader.
func (p *Parts) oldLogTroubles(c Config) []health.Trouble {
	if !p.Consensus.BehindPeers() || p.Consensus.Leader() != 0 || c.Storage.Rejoining() != "" { // Damage has its own report.
		return nil
	}
	_, _, behindOwnDisks := p.Consensus.Behind()
	if !behindOwnDisks {
		return []health.Trouble{{Problem: fmt.Sprintf("the catalog of node %s is older than another node's, as after downtime or a restore\n"+
			"Start every node. If there is still no leader, see: kelpie cluster recover --help", c.Name)}}
	}
	problem := fmt.Sprintf("the catalog in %s on node %s is older than its disks have seen, as after a restore from a backup\n"+
		"Start every node: one with a later catalog brings this one up to date. If none has one, "+
		"the disks' own copy does, with: kelpie cluster recover --yes", c.Dir, c.Name)
	return []health.Trouble{{Problem: problem, Grave: true}}
}

// diskTroubles names the disks that do not serve, that went back in time, or that have no room
// to catch up.
func (p *Parts) diskTroubles() (troubles []health.Trouble) {
	state := p.Catalog.State()
	for _, d := range p.Replicas.Disks() {
		if _, member := state.Disks[d.ID()]; member {
			troubles = append(troubles, pastTroubles(state, d)...)
		}
	}
	for _, id := range p.Recovery.Starved() {
		troubles = append(troubles, health.Trouble{Problem: fmt.Sprintf(
			"%s has stopped rebuilding copies, to leave its last space to guests\n"+
				"Bring back what is down, add disks, or delete or trim volumes. It then goes on by itself.", state.DescribeDisk(id))})
	}
	return troubles
}

func pastTroubles(state *catalog.State, d *replica.Disk) []health.Trouble {
	name := state.DescribeDisk(d.ID())
	var lagging []*catalog.Volume
	for _, id := range d.Lagging() {
		if v := state.Volume(id); v != nil {
			lagging = append(lagging, v)
		}
	}
	switch refusal := d.Refusal(); {
	case errors.Is(refusal, replica.ErrOldCatalog):
		return []health.Trouble{{Grave: true, Problem: fmt.Sprintf("%s is not used: %v\n"+
			"If a node's --dir was restored from a backup, put the newer one back, or bring the catalog up to date "+
			"from the disks with: kelpie cluster recover --yes", name, refusal)}}
	case errors.Is(refusal, replica.ErrRegressed):
		return []health.Trouble{{Grave: true, Problem: fmt.Sprintf("%s is not used: %v, and some data has too few other copies in sync\n"+
			"If it is an old snapshot, mount the current one and restart its node. To go on from the newest data "+
			"that any disk has: kelpie cluster recover --yes", name, refusal)}}
	case len(lagging) > 0:
		return []health.Trouble{{Problem: fmt.Sprintf("%s has lost writes to %s, and has yet to fetch them again\n"+
			"Bring back any disk that is down. If too few disks have them, restore from a backup.", name, catalog.NameVolumes(lagging))}}
	case d.WentBack():
		return []health.Trouble{{Warning: true, Problem: fmt.Sprintf("%s lacked writes that it had synced when its node started\n"+
			"If it was not restored from a snapshot, its device ignores flushes: turn off its write cache, or replace it.", name)}}
	}
	return nil
}
