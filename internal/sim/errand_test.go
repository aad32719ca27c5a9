package sim_test

import (
	"context"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/node"
	"github.com/kelpie/kelpie/internal/sim"
	"github.com/kelpie/kelpie/internal/volume"
)

// errands are the commands for which a node claims a volume itself. Each is given a
// clone with one snapshot, and leaves the clone's first block as it was.
var errands = map[string]func(context.Context, *volume.Gateway, *catalog.Volume) error{
	"flatten": func(ctx context.Context, g *volume.Gateway, v *catalog.Volume) error {
		return g.Flatten(ctx, v.ID, nil)
	},
	"shrink": func(ctx context.Context, g *volume.Gateway, v *catalog.Volume) error {
		return g.Shrink(ctx, v.ID, ids.BlockSize)
	},
	"import": func(ctx context.Context, g *volume.Gateway, _ *catalog.Volume) error {
		load, err := g.BeginImport(ctx, "new", catalog.Scheme{Copies: 3})
		if err != nil {
			return err
		}
		return load.Write(ctx, sim.Pattern(7, ids.ObjectSize), 0)
	},
	"restore": func(ctx context.Context, g *volume.Gateway, v *catalog.Volume) error {
		load, err := g.BeginRestore(ctx, catalog.Ref{Volume: v.ID, Layer: v.Snapshots[0].Top()})
		if err != nil {
			return err
		}
		return load.Write(ctx, sim.Pattern(7, ids.ObjectSize), 0)
	},
}

// claimed reports whether any volume has a writer, or is left unfinished by one.
func claimed(state *catalog.State) bool {
	for v := range state.AllVolumes() {
		if v.Writer != nil || v.Load != nil {
			return true
		}
	}
	return false
}

func TestF31ARestartReleasesEveryErrandsClaim(t *testing.T) {
	endings := map[string]func(*sim.Cluster, string){"stop": (*sim.Cluster).Stop, "power cut": (*sim.Cluster).PowerOff}
	for name, errand := range errands {
		for how, end := range endings {
			t.Run(name+"/"+how, func(t *testing.T) {
				runLayered(t, 3, func(c layered) {
					guest := c.clone(c.golden(16*sim.MiB), "web")
					c.snapshot(guest, "base")
					web := c.State().Volume(c.Ref("web").Volume)
					c.Node("n2").Disks[0].SetLatency(20 * time.Millisecond)

					c.OK(c.Node("n3").Parts().Consensus.Sync(c.Patiently()))
					done, ctx := make(chan error, 1), c.Patiently()
					go func() {
						done <- c.Node("n3").Do(ctx, func(ctx context.Context, p *node.Parts) error {
							return errand(ctx, p.Gateway, web)
						})
					}()
					c.awaitWriter()
					end(c.Cluster, "n3")
					c.Tracef("the command has ended: %v", <-done) // It loses its node, so it may fail.
					if !claimed(c.State()) {
						t.Fatal("the errand ended before its node did")
					}
					c.PowerOn("n3")

					c.Await("the claim to be released", func() bool { return !claimed(c.State()) })
					guest.Read(0, ids.BlockSize)
					guest.Write(0, sim.Pattern(9, ids.BlockSize))
					guest.Close()
					c.flatten(guest)
				})
			})
		}
	}
}

// awaitWriter returns in the instant that some volume gets a writer.
func (c layered) awaitWriter() {
	c.Helper()
	for ctx := c.Patiently(); ; {
		state := c.State()
		for v := range state.Unsettled() {
			if v.Writer != nil {
				return
			}
		}
		select {
		case <-state.Superseded():
		case <-ctx.Done():
			c.Fatal("no volume was claimed")
		}
	}
}
