package sim

import "github.com/kelpie/kelpie/internal/invariant"

// Whatever runs in the simulator has its assertions checked.
func init() { invariant.Enabled = true }
