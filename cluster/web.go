package cluster

import (
	"context"
	"net"

	"github.com/kelpie/kelpie/internal/node"
	"github.com/kelpie/kelpie/internal/web"
)

func listenForBrowsers(c Config) (net.Listener, error) {
	if _, err := parseAddress("--http", c.HTTP); err != nil {
		return nil, err
	}
	l, err := net.Listen("tcp", c.HTTP)
	if err != nil {
		return nil, listenError("--http", c.HTTP, err)
	}
	return l, nil
}

// serveWeb returns nil once ctx has ended.
func serveWeb(ctx context.Context, l net.Listener, n *node.Node, c Config) error {
	c.Log.Info("serving the dashboard and metrics", "url", "http://"+l.Addr().String())
	return web.Serve(ctx, l, web.Config{
		Name: n.Name(), Log: c.Log,
		Member: func() web.Member {
			if a := n.Admin(); a != nil {
				return a
			}
			return nil
		},
	})
}
