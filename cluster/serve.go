// Package cluster runs one node of a Kelpie cluster, as kelpie serve does.
package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"golang.org/x/net/netutil"

	"github.com/kelpie/kelpie/internal/admin"
	"github.com/kelpie/kelpie/internal/health"
	"github.com/kelpie/kelpie/internal/logqueue"
	"github.com/kelpie/kelpie/internal/node"
	"github.com/kelpie/kelpie/nbd"
)

const (
	// drainTime is how long requests in flight get at a stop. A client resends
	// those that are left unanswered.
	drainTime = 3 * time.Second
	// adminIdle frees the descriptor of an admin client that says nothing.
	adminIdle = 10 * time.Second
)

// Serve runs a node until ctx ends, and then drains it and returns nil. On a new
// directory the node waits for kelpie cluster init or join. If c is refused,
// nothing has been changed.
func Serve(ctx context.Context, c Config) error {
	log := logqueue.New(cmp.Or(c.Log, slog.New(slog.DiscardHandler)).Handler())
	defer log.Close(logFlushTime)
	c.Log = log.Logger()
	var p premises
	mounts := &mountWatcher{config: &p.config}
	n, err := start(&p, c, log, mounts)
	if err != nil {
		return errors.Join(err, p.vacate(false))
	}
	err = serve(ctx, &p, n, mounts)
	// A disk that has failed cannot close cleanly, and its journal makes that safe.
	if err := errors.Join(n.Close(), p.vacate(true)); err != nil {
		c.Log.Warn("not everything closed cleanly", "error", err)
	}
	return err
}

// Check returns the error with which Serve would now refuse c's names, paths or
// addresses. It changes nothing.
func Check(c Config) error {
	var p premises
	return errors.Join(p.reserve(c), p.vacate(false))
}

func start(p *premises, c Config, log *logqueue.Queue, mounts *mountWatcher) (*node.Node, error) {
	if err := p.reserve(c); err != nil {
		return nil, err
	}
	if err := p.occupy(); err != nil {
		return nil, err
	}
	config := p.nodeConfig()
	config.FindAddress = p.peers.findAddress
	config.Troubles = append(config.Troubles, mounts.troubles, func() []health.Trouble { return logTroubles(config.Name, log.State()) })
	n, err := node.Start(config)
	if err != nil {
		return nil, err
	}
	if p.group != noGroup {
		if err := p.dir.letThrough(); err != nil {
			c.Log.Warn("QEMU may not be able to reach the NBD socket", "error", err)
		}
	}
	c.Log.Info("serving", "node", config.Name, "address", config.Address, "nbd", config.NBDSocket)
	if n.Admin() == nil {
		c.Log.Info("waiting for kelpie cluster init, or kelpie cluster join", "dir", config.Dir)
	}
	return n, nil
}

// serve answers clients and operators until ctx ends or something fails.
func serve(ctx context.Context, p *premises, n *node.Node, mounts *mountWatcher) (err error) {
	log := p.config.Log
	ctx, stop := context.WithCancel(ctx)
	limits := connectionLimits(log)
	clients := &nbd.Server{Backend: n, MaxConns: limits.clients, Log: log}
	operators := &http.Server{
		Handler: admin.Handler(n), ReadHeaderTimeout: adminIdle, IdleTimeout: adminIdle,
		BaseContext: func(net.Listener) context.Context { return ctx },
		ErrorLog:    slog.NewLogLogger(log.Handler(), slog.LevelWarn),
	}
	var servers sync.WaitGroup
	broken := make(chan error, 4) // One for each server.
	servers.Go(func() { broken <- operators.Serve(netutil.LimitListener(p.admin, limits.operators)) })
	servers.Go(func() { broken <- clients.Serve(p.nbdSocket) })
	if p.nbdPort != nil {
		servers.Go(func() { broken <- serveClients(clients, p, n) })
	}
	if p.webPort != nil {
		servers.Go(func() { broken <- serveWeb(ctx, p.webPort, n, p.config) })
	}
	servers.Go(func() { mounts.run(ctx) })
	if p.config.Libvirt != "" {
		servers.Go(func() { resumeDomains(ctx, n, p.config) })
	}
	select {
	case <-ctx.Done():
	case err = <-n.Failed():
	case err = <-broken:
		if err != nil {
			err = fmt.Errorf("cannot accept connections: %w", err)
		}
	}
	log.Info("stopping")
	stop()
	drain(clients, operators, log)
	servers.Wait()
	return err
}

// serveClients serves the NBD port.
func serveClients(clients *nbd.Server, p *premises, n *node.Node) error {
	if !p.config.NBDTLS {
		return clients.Serve(p.nbdPort)
	}
	named, _, _ := net.SplitHostPort(p.config.NBD)
	config, err := n.ClientTLS(named, p.peers.advertised.host)
	if err != nil {
		return err
	}
	return clients.ServeTLS(p.nbdPort, config)
}

func drain(clients *nbd.Server, operators *http.Server, log *slog.Logger) {
	ctx, cancel := context.WithTimeout(context.Background(), drainTime)
	defer cancel()
	if clients.Shutdown(ctx) != nil {
		log.Warn("left requests unanswered, for their clients to resend")
	}
	if operators.Shutdown(ctx) != nil {
		_ = operators.Close() // It can only complain of the listener, which is closed.
	}
}
