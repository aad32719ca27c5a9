package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

const cephName = "ceph"

// ceph is a cluster that scripts/ceph-peer runs. Its client, librbd, never holds
// a copy, so it is the same in a remote layout.
type ceph struct {
	script, dir string
	osds        int
	osdSize     int64
}

func (c *ceph) start(ctx context.Context) error {
	free, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	port := free.Addr().(*net.TCPAddr).Port
	if err := free.Close(); err != nil {
		return err
	}
	settings := []string{fmt.Sprint("CEPH_PEER_PORT=", port), fmt.Sprint("CEPH_PEER_GIB=", max(8, c.osdSize>>30))}
	// If it were cut short, a daemon might have forked and not yet left its id for stop.
	_, _, err = execute(context.WithoutCancel(ctx), settings, c.script, "up", c.dir, strconv.Itoa(c.osds))
	return err
}

func (c *ceph) stop() error { return c.do(context.Background(), c.script, "down", c.dir) }

func (c *ceph) do(ctx context.Context, argv ...string) error {
	_, _, err := execute(ctx, c.environment(), argv...)
	return err
}

func (c *ceph) create(ctx context.Context, volume string, size int64) error {
	return c.do(ctx, "rbd", "create", "--size", fmt.Sprint(size/mib, "M"), volume)
}

func (c *ceph) clone(ctx context.Context, parent, volume string) error {
	if err := c.do(ctx, "rbd", "snap", "create", parent+"@filled"); err != nil {
		return err
	}
	if err := c.do(ctx, "rbd", "snap", "protect", parent+"@filled"); err != nil {
		return err
	}
	return c.do(ctx, "rbd", "clone", parent+"@filled", volume)
}

func (c *ceph) forget(ctx context.Context) error {
	return c.do(ctx, "ceph", "tell", "osd.*", "cache", "drop")
}

func (c *ceph) engine(volume string) []string {
	return []string{"ioengine=rbd", "pool=rbd", "rbdname=" + volume}
}

func (c *ceph) environment() []string {
	return []string{"CEPH_CONF=" + filepath.Join(c.dir, "ceph.conf")}
}

func (c *ceph) daemons() (map[string]int, error) {
	names := []string{"mon.a"}
	for i := range c.osds {
		names = append(names, fmt.Sprint("osd.", i))
	}
	pids := map[string]int{}
	for _, name := range names {
		text, readErr := os.ReadFile(filepath.Join(c.dir, name+".pid"))
		pid, err := strconv.Atoi(strings.TrimSpace(string(text)))
		if err := errors.Join(readErr, err); err != nil {
			return nil, fmt.Errorf("daemon %s is not running: %w", name, err)
		}
		pids[name] = pid
	}
	return pids, nil
}
