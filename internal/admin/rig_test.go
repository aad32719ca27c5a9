package admin_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/admin"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/clock"
	"github.com/kelpie/kelpie/internal/consensus"
	"github.com/kelpie/kelpie/internal/disk/fakedisk"
	"github.com/kelpie/kelpie/internal/node"
	"github.com/kelpie/kelpie/internal/poll"
	"github.com/kelpie/kelpie/internal/simnet"
	"github.com/kelpie/kelpie/internal/store"
	"github.com/kelpie/kelpie/nbd"
)

const MiB = 1 << 20

// cluster is whole nodes, n1 and so on, on a fake network, disks and clock.
type cluster struct {
	*testing.T
	net   *simnet.Net
	nodes map[string]*node.Node
	disks map[string]*fakedisk.Disk
}

func simulate(t *testing.T, nodes int, story func(c cluster)) {
	synctest.Test(t, func(t *testing.T) {
		c := cluster{t, simnet.New(1), map[string]*node.Node{}, map[string]*fakedisk.Disk{}}
		for i := range nodes {
			n := c.start(fmt.Sprintf("n%d", i+1))
			if i == 0 {
				c.ok(n.Init(t.Context()))
				continue
			}
			token, err := c.on("n1").Token(t.Context(), api.TokenRequest{TTLSeconds: 60})
			c.ok(err)
			c.ok(n.Join(t.Context(), token.Token))
		}
		if nodes > 0 {
			c.awaitRest("n1")
		}
		story(c)
	})
}

func (c cluster) start(name string) *node.Node {
	host := c.net.Host(name)
	listener, err := host.Listen(name + ":7420")
	c.ok(err)
	c.disks[name] = fakedisk.New(1)
	c.ok(c.disks[name].FS().MkdirAll("/k"))
	n, err := node.Start(node.Config{
		Name: name, Dir: "/k", Disks: []node.Disk{{Path: "/k/d", Size: 1024 * MiB}}, JournalSize: store.MinJournalSize,
		Listener: listener, Address: name + ":7420", FS: c.disks[name].FS(), Network: host, Storage: consensus.MemoryStorage(),
		NBDSocket: "/k/a b+c/nbd.sock", NBDAddress: "[::]:10809", Clock: clock.NewFake().Read,
	})
	c.ok(err)
	c.nodes[name] = n
	c.Cleanup(func() { _ = n.Close() })
	return n
}

func (c cluster) on(name string) *admin.Admin { return c.nodes[name].Admin() }

func (c cluster) ok(err error) {
	c.Helper()
	if err != nil {
		c.Fatal(err)
	}
}

func (c cluster) refused(err error, text string) {
	c.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		c.Fatalf("got %v, want an error with %q", err, text)
	}
}

func (c cluster) await(what func() (done bool, state any)) {
	c.Helper()
	ctx, cancel := context.WithTimeout(c.Context(), 2*time.Minute)
	defer cancel()
	var last any
	if poll.Until(ctx, func() (done bool, _ error) { done, last = what(); return done, nil }) != nil {
		c.Fatalf("gave up waiting, at %+v", last)
	}
}

func (c cluster) awaitRest(name string) {
	c.Helper()
	c.await(func() (bool, any) {
		s := c.on(name).Status(c.Context())
		return s.AtRest(), s
	})
}

func (c cluster) create(name string, size int64, copies int) {
	c.Helper()
	_, err := c.on("n1").CreateVolume(c.Context(), api.NewVolume{Name: name, SizeBytes: size, Scheme: api.Scheme{Copies: copies}})
	c.ok(err)
}

// attach opens the volume "db" on a node, as the client "vm".
func (c cluster) attach(on string) nbd.Device {
	c.Helper()
	device, err := c.nodes[on].Parts().Gateway.Attach(c.Context(), "db", catalog.Client{ID: "vm", Name: "vm"})
	c.ok(err)
	return device
}

// write writes to the volume "db".
func (c cluster) write(offset int64, data []byte) {
	c.Helper()
	device := c.attach("n1")
	c.ok(device.Write(c.Context(), data, offset))
	c.ok(device.Close(true))
}
