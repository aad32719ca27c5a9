package volume

import (
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/meter"
)

// Meters returns the counters of the volumes that are open through this gateway.
func (g *Gateway) Meters() map[ids.Volume]*meter.IO { return nil }
