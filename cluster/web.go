package cluster

import (
	"context"
	"net"
	"os"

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
		Name: n.Name(), Hosts: ownNames(c), Log: c.Log,
		Member: func() web.Member {
			if a := n.Admin(); a != nil {
				return a
			}
			return nil
		},
	})
}

// ownNames returns all that the operator has called this host.
func ownNames(c Config) []string {
	hostname, _ := os.Hostname() // Without one, the others remain.
	names := []string{hostname, c.Name, c.Advertise}
	for _, address := range []string{c.HTTP, c.Listen, c.Advertise} {
		if host, _, err := net.SplitHostPort(address); err == nil {
			names = append(names, host)
		}
	}
	return names
}
