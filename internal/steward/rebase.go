package steward

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/consensus"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/poll"
	"github.com/kelpie/kelpie/internal/wire"
)

const (
	// inventoryLimit is how long a node may take to sum up its disks.
	inventoryLimit = 10 * time.Second
	// announceLimit is how long nodes that have just got a leader may take to announce their format.
	announceLimit = 10 * time.Second
)

// Rebased says what was done about disks that had seen a later catalog than the cluster's.
type Rebased struct {
	// Done is false if there were none.
	Done bool
	// Exact is set if a backup had all that the disks had seen.
	Exact bool
	// Unnamed are the volumes of which only the data was found.
	Unnamed []string
}

// serveRebase brings the catalog up to what the disks have seen, if it is behind that.
func (s *Steward) serveRebase(ctx context.Context, o *consensus.Office, _ ids.Node, givenUp []ids.Node) (Rebased, error) {
	c := s.config
	owner := map[ids.Disk]ids.Node{}
	var disks []catalog.Inventory
	for node, inventories := range askAll[[]catalog.Inventory](ctx, c.Endpoint, c.Catalog.State(), opInventories, struct{}{}, inventoryLimit) {
		for _, disk := range inventories {
			owner[disk.Disk], disks = node, append(disks, disk)
		}
	}
	slices.SortFunc(disks, func(a, b catalog.Inventory) int {
		return cmp.Or(cmp.Compare(b.Saved.Epoch, a.Saved.Epoch), cmp.Compare(a.Disk, b.Disk))
	})
	state := c.Catalog.State()
	ahead := slices.IndexFunc(disks, func(d catalog.Inventory) bool { return !state.Covers(d) })
	if ahead < 0 {
		return Rebased{}, ctx.Err()
	}
	var backup catalog.Backup
	if newest := disks[ahead]; !state.Includes(newest.Saved) {
		var err error
		backup, err = wire.CallJSON[ids.Disk, catalog.Backup](ctx, c.Endpoint, owner[newest.Disk], opBackup, newest.Disk)
		if err != nil {
			return Rebased{}, err
		}
		if err := checkOneHistory(state, newest.Disk, disks); err != nil {
			return Rebased{}, err
		}
	}
	awaitSecondFormat(ctx, c.Catalog)
	command, result, err := planRebase(c.Catalog.State(), backup, disks)
	if err != nil {
		return Rebased{}, err
	}
	command.GivenUp, command.Now = givenUp, time.Now()
	err = o.ProposeUnleased(ctx, slices.Collect(maps.Keys(state.Nodes)), func(u catalog.Unleased) catalog.Command {
		command.Unleased = u
		return command
	})
	if err == nil {
		c.Log.Warn("the catalog was brought up to what the disks had seen", "exact", result.Exact, "unnamed_volumes", len(result.Unnamed))
	}
	return result, err
}

// awaitSecondFormat waits a while for it. If it does not come, the command's refusal says why.
func awaitSecondFormat(ctx context.Context, c *catalog.Catalog) {
	ctx, cancel := context.WithTimeout(ctx, announceLimit)
	defer cancel()
	_ = poll.Until(ctx, func() (bool, error) { return c.State().Format >= catalog.SecondFormat, nil })
}

// checkOneHistory refuses to replace a catalog under which disks have gone on serving. Guests
// may have written there since, and only the operator can say which data is to be kept.
func checkOneHistory(s *catalog.State, ahead ids.Disk, disks []catalog.Inventory) error {
	var serving []ids.Node
	for _, d := range disks {
		if node := s.Disks[d.Disk].Node; d.Serving && len(d.Groups) > 0 && node != 0 {
			serving = append(serving, node)
		}
	}
	if len(serving) == 0 {
		return nil
	}
	slices.Sort(serving)
	return refusal("%s has seen a later catalog, but disks of %s are serving under the cluster's, and only one of the two can go on\n"+
		"To keep the cluster as it is: kelpie disk remove %v --yes. To keep the later data instead, take those other disks out of "+
		"their nodes, or stop the nodes, and run this again. Neither erases a disk.",
		s.DescribeDisk(ahead), consensus.NameNodes(s, slices.Compact(serving)...), ahead)
}

// planRebase works out what the disks hold beyond the backup or, if there is none, the catalog.
func planRebase(s *catalog.State, backup catalog.Backup, disks []catalog.Inventory) (catalog.Rebase, Rebased, error) {
	c := catalog.Rebase{Backup: backup, Seen: map[ids.Disk]catalog.Moment{}, Homes: map[ids.Policy][][]ids.Disk{}}
	base := s
	if len(backup) > 0 {
		var err error
		if base, err = backup.State(); err != nil {
			return c, Rebased{}, refusal("cannot recover the catalog from the disks: %v", err)
		}
	}
	result := Rebased{Done: true, Exact: true}
	for _, d := range disks {
		c.Seen[d.Disk] = d.Seen
		result.Exact = result.Exact && (base.Covers(d) || s.Covers(d))
	}
	c.Unknown = unknownHoldings(base, disks)
	for _, h := range c.Unknown {
		if base.Volume(h.Volume) != nil || h.Top == 0 {
			continue
		}
		name := catalog.RecoveredName(h.Volume)
		result.Unnamed = append(result.Unnamed, name)
		if base.Policies[h.Policy] == nil && c.Homes[h.Policy] == nil {
			homes, err := s.NewHomes(catalog.SchemeOf(h.Policy))
			if err != nil {
				return c, result, refusal("cannot place volume %s, which only the disks know of: %v\nStart the nodes that are down.", name, err)
			}
			c.Homes[h.Policy] = homes
		}
	}
	if !result.Exact {
		c.Strayed = strayedGroups(base, c.Homes, disks)
	}
	return c, result, nil
}

// unknownHoldings returns, in order, the most that any disk holds of each volume that a catalog
// cannot account for.
func unknownHoldings(s *catalog.State, disks []catalog.Inventory) (unknown []catalog.Holding) {
	most := map[ids.Volume]catalog.Holding{}
	for _, d := range disks {
		for _, h := range d.Holdings {
			m := most[h.Volume]
			m.Volume, m.Policy = h.Volume, max(m.Policy, h.Policy)
			m.Generation, m.Top, m.Objects = max(m.Generation, h.Generation), max(m.Top, h.Top), max(m.Objects, h.Objects)
			most[h.Volume] = m
		}
	}
	for _, id := range slices.Sorted(maps.Keys(most)) {
		if !s.Knows(most[id]) {
			unknown = append(unknown, most[id])
		}
	}
	return unknown
}

// strayedGroups returns the groups that may have moved without the catalog's knowledge.
func strayedGroups(s *catalog.State, newHomes map[ids.Policy][][]ids.Disk, disks []catalog.Inventory) (strayed []ids.Group) {
	for _, d := range disks {
		// A disk that saw no later catalog was given nothing by one. What it has besides is stale.
		sawMore := d.Seen.Epoch == 0 || !s.Includes(d.Seen)
		for _, id := range d.Groups {
			if g := s.Group(id); sawMore && g != nil && !slices.Contains(g.InSync, d.Disk) && (!g.Coded || !g.Keeps(d.Disk) && !g.HasLeft(d.Disk)) {
				strayed = append(strayed, id)
			}
			if homes := newHomes[id.Policy()]; id.Number() < len(homes) && !slices.Contains(homes[id.Number()], d.Disk) {
				strayed = append(strayed, id)
			}
		}
	}
	slices.Sort(strayed)
	return slices.Compact(strayed)
}
