package cluster

import (
	"context"
	"errors"
	"net"

	"github.com/kelpie/kelpie/internal/node"
)

func listenForBrowsers(Config) (net.Listener, error) { return nil, errors.ErrUnsupported }

// serveWeb returns nil once ctx has ended.
func serveWeb(context.Context, net.Listener, *node.Node, Config) error { return errors.ErrUnsupported }
