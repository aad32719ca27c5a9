package node

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/consensus"
	"github.com/kelpie/kelpie/internal/wire"
)

// saveRetry is the pause after a failure to save the node file, as on a full
// file system. The node can serve meanwhile.
const saveRetry = 5 * time.Second

// clerk tells the catalog what this node has started with, and from then on
// keeps the node file level with the catalog, and the node's key fresh.
type clerk struct {
	config    Config
	file      *file
	disks     *disks
	catalog   *catalog.Catalog
	consensus *consensus.Member
	endpoint  *wire.Endpoint
}

// run closes ready once each has heard from the other. It returns when ctx ends
// or the catalog refuses the node.
func (c *clerk) run(ctx context.Context, ready chan<- struct{}) error {
	select {
	case <-c.consensus.Synced():
	case <-ctx.Done():
		return ctx.Err()
	}
	if err := c.found(ctx); err != nil {
		return err
	}
	if err := c.announce(ctx); err != nil {
		return fmt.Errorf("the cluster refuses this node: %w", err)
	}
	return c.follow(ctx, ready)
}

func (c *clerk) follow(ctx context.Context, ready chan<- struct{}) error {
	renewal := time.NewTimer(0)
	defer renewal.Stop()
	for {
		// A last round after ctx ends saves what the next start must know.
		stopping, s := ctx.Err() != nil, c.catalog.State()
		var retry <-chan time.Time
		if err := c.save(s); err != nil {
			c.config.Log.Warn("the node file is out of date", "error", err)
			retry = time.After(saveRetry)
		} else if ready != nil {
			close(ready)
			ready = nil
		}
		if stopping {
			return ctx.Err()
		}
		select {
		case <-s.Superseded():
		case <-retry:
		case <-renewal.C:
			wait, err := c.renew(ctx)
			if err != nil && ctx.Err() == nil {
				c.config.Log.Warn("cannot renew this node's key; the old one stays good", "error", err)
			}
			renewal.Reset(cmp.Or(wait, renewalCheck))
		case <-ctx.Done():
		}
	}
}

// found makes the first entry of a new cluster's catalog, if that is yet to do.
func (c *clerk) found(ctx context.Context) error {
	r := c.file.record()
	if r.Founding != nil && c.catalog.State().Cluster == 0 {
		self := c.config.describe(r.Identity.Key.Public())
		err := c.consensus.Propose(ctx, catalog.Init{Cluster: r.Identity.Cluster, Authority: *r.Founding, Node: self})
		if err != nil {
			return err
		}
	}
	if cluster := c.catalog.State().Cluster; cluster != r.Identity.Cluster {
		return refuse("the catalog in %s is of cluster %v, but the node file is of cluster %v\n"+
			"Put back the files that belong together.", c.config.Dir, cluster, r.Identity.Cluster)
	}
	return nil
}

func (c *clerk) announce(ctx context.Context) error {
	s, r := c.catalog.State(), c.file.record()
	a := catalog.Announce{
		Node: r.Identity.Node, Name: c.config.Name, Zone: c.config.Zone, Address: c.provenAddress(s),
		Format: c.config.Format, Disks: c.disks.unannounced(s, r),
	}
	n := s.Nodes[a.Node]
	if n.Name == a.Name && n.Zone == a.Zone && n.Address == a.Address && n.Format == a.Format && len(a.Disks) == 0 {
		return nil
	}
	return c.consensus.Propose(ctx, a)
}

func (c *clerk) save(s *catalog.State) error {
	before := c.file.record()
	if _, member := s.Nodes[before.Identity.Node]; !member {
		return nil
	}
	if err := c.file.update(func(r *record) { r.learn(s) }); err != nil {
		return err
	}
	// Only now: an older release goes by the node file to say why it cannot start.
	if s.Format >= catalog.SecondFormat {
		c.config.Storage.Upgrade()
	}
	if before.Synced && s.Format > before.Format {
		c.config.Log.Info("every node reads a newer format, which the cluster now uses", "format", s.Format)
	}
	for _, d := range c.file.record().Disks {
		if d.Removed && !before.disk(d.ID).Removed {
			c.config.Log.Info("a disk was removed; an empty directory in its place becomes a new disk at the next start",
				"disk", d.ID, "path", d.Path)
		}
	}
	return nil
}
