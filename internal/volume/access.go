package volume

import (
	"context"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/nbd"
)

// State returns the catalog as Open would see it now, to decide who may open what.
func (g *Gateway) State(ctx context.Context) (*catalog.State, error) { return g.freshState(ctx) }

// Of returns the volume behind a device that a Gateway has opened.
func Of(d nbd.Device) ids.Volume { return d.(*device).ref.Volume }
