// Package dev runs a whole cluster on one machine, as real node processes.
package dev

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/kelpie/kelpie/api"
)

const (
	// DefaultNodes is the fewest that keep three copies.
	DefaultNodes = 3
	// MaxNodes keeps a slip of the finger from filling the machine's memory.
	MaxNodes = 64
	// startPatience is how long a node may take to open its disks.
	startPatience = time.Minute
	// restPatience is how long a cluster may take to come to rest before it is
	// handed over as it is.
	restPatience = 10 * time.Second
)

// Config describes a cluster.
type Config struct {
	// Program is the kelpie binary.
	Program string
	Dir     string
	// Nodes may be 0, for those that Dir has, or DefaultNodes if it has none.
	Nodes int
	// NBD is where the first node serves NBD over TCP, unless it is empty.
	NBD string
	// HTTP is where it serves the dashboard, unless it is empty. Port 0 is the
	// first free one from DashboardPort on.
	HTTP string
	// Out is told what happens.
	Out io.Writer
}

// Run runs the cluster until ctx ends, and then stops its nodes.
func Run(ctx context.Context, config Config) error {
	if err := config.check(); err != nil {
		return err
	}
	dashboard, claim, err := claimDashboard(config.HTTP)
	if err != nil {
		return err
	}
	defer claim.Close()
	config.HTTP = dashboard
	dir, err := openDirectory(config.Dir, config.Nodes)
	if err != nil {
		return err
	}
	defer dir.close()
	c := &cluster{Config: config, dir: dir, exits: make(chan *process, len(dir.addresses))}
	defer c.stop()
	status, err := c.start(ctx)
	if err == nil {
		c.greet(status)
		err = c.watch(ctx)
	}
	if ctx.Err() == nil {
		return err
	}
	fmt.Fprintf(c.Out, "Stopping. The data stays in %s.\n", dir.path)
	return nil
}

type cluster struct {
	Config
	dir   *directory
	nodes []*process
	exits chan *process // Has room for every node.
}

// start runs the nodes and makes a cluster of them. It fails if any exits.
func (c *cluster) start(ctx context.Context) (api.Status, error) {
	for i := range c.dir.addresses {
		p := c.node(i)
		if err := p.start(c.exits); err != nil {
			return api.Status{}, err
		}
		c.nodes = append(c.nodes, p)
	}
	ctx, cancel := context.WithCancel(ctx)
	var dead *process
	var watching sync.WaitGroup
	watching.Go(func() {
		select {
		case dead = <-c.exits:
			cancel()
		case <-ctx.Done():
		}
	})
	status, err := c.form(ctx)
	cancel()
	watching.Wait()
	if dead != nil {
		return status, fmt.Errorf("node %s could not start: %s\nIts log is %s", dead.name, dead.lastWords(), dead.log)
	}
	return status, err
}

func (c *cluster) node(i int) *process {
	name := nodeName(i)
	p := &process{name: name, dir: c.dir.join(name), log: c.dir.join(name + ".log")}
	p.argv = []string{c.Program, "serve", "--dir", p.dir, "--name", name, "--listen", c.dir.addresses[i]}
	if i == 0 && c.NBD != "" {
		p.argv = append(p.argv, "--nbd", c.NBD)
	}
	if i == 0 && c.HTTP != "" {
		p.argv = append(p.argv, "--http", c.HTTP)
	}
	return p
}

// form makes members of the nodes that are not. It goes by what they say, so it
// takes up an interrupted run wherever that stopped.
func (c *cluster) form(ctx context.Context) (api.Status, error) {
	var members, outsiders []api.Client
	for _, p := range c.nodes {
		client := api.Client{Dir: p.dir, Patience: startPatience}
		status, err := api.GetStatus.Call(ctx, client, api.None{})
		if err != nil {
			return status, err
		}
		if status.Member {
			members = append(members, client)
		} else {
			outsiders = append(outsiders, client)
		}
	}
	if len(members) == 0 {
		members, outsiders = outsiders[:1], outsiders[1:]
		if _, err := api.InitCluster.Call(ctx, members[0], api.None{}); err != nil {
			return api.Status{}, err
		}
	}
	if err := join(ctx, members[0], outsiders); err != nil {
		return api.Status{}, err
	}
	// Only now, so that whoever waits on the links sees the whole cluster.
	if err := c.dir.link(c.nodes[0].name); err != nil {
		return api.Status{}, err
	}
	status, err := members[0].AwaitRest(ctx, restPatience, func(api.Status) {})
	if errors.Is(err, api.ErrNotAtRest) {
		err = nil
	}
	return status, err
}

func join(ctx context.Context, member api.Client, outsiders []api.Client) error {
	if len(outsiders) == 0 {
		return nil
	}
	token, err := api.CreateToken.Call(ctx, member, api.TokenRequest{TTLSeconds: (10 * time.Minute).Seconds()})
	if err != nil {
		return err
	}
	for _, outsider := range outsiders {
		if _, err := api.JoinCluster.Call(ctx, outsider, api.JoinRequest{Token: token.Token}); err != nil {
			return fmt.Errorf("the node at %s cannot join: %w", outsider.Dir, err)
		}
	}
	return nil
}

// watch reports each node that exits, for as long as another runs.
func (c *cluster) watch(ctx context.Context) error {
	for range c.nodes {
		select {
		case p := <-c.exits:
			fmt.Fprintf(c.Out, "\nNode %s has stopped: %s\nIts log is %s. To run it again:\n  %s\n",
				p.name, p.lastWords(), p.log, shellLine(p.argv...))
			if p == c.nodes[0] && len(c.nodes) > 1 {
				fmt.Fprintf(c.Out, "Until then, use another node, as with: --dir %s\n", shellLine(c.nodes[1].dir))
			}
		case <-ctx.Done():
			return nil
		}
	}
	return api.Errorf(api.Failed, "every node has stopped\nRun the same command to start them again.")
}

// stop ends the first node before the others: its clients are the likeliest to
// have writes under way, which need the others to finish.
func (c *cluster) stop() {
	if len(c.nodes) > 0 {
		c.nodes[0].stop()
	}
	var stopping sync.WaitGroup
	for _, p := range c.nodes {
		stopping.Go(p.stop)
	}
	stopping.Wait()
}
