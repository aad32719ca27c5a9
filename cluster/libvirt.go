package cluster

import (
	"context"

	"github.com/kelpie/kelpie/internal/node"
)

func checkLibvirt(string) error { return nil }

// resumeDomains returns once ctx has ended.
func resumeDomains(context.Context, *node.Node, Config) {}
