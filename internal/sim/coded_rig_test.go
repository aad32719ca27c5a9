package sim_test

import (
	"slices"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/sim"
	"github.com/kelpie/kelpie/internal/store"
)

var (
	code21 = catalog.Scheme{K: 2, M: 1}
	code22 = catalog.Scheme{K: 2, M: 2}
	code32 = catalog.Scheme{K: 3, M: 2, Cauchy: true}
	code42 = catalog.Scheme{K: 4, M: 2}
)

const (
	oneBlock = ids.BlockSize
	// prefilled is how much a coded story's volume starts with: whole stripes of any
	// of its codes.
	prefilled = 48 * oneBlock
)

// striped is a cluster with a coded volume. Its methods are about the first object.
type striped struct {
	scene
	code catalog.Scheme
	v    *sim.Volume
}

// runStriped has a node for each shard, and some to spare.
func runStriped(t *testing.T, code catalog.Scheme, spare int, story func(*striped), with ...sim.Option) {
	t.Helper()
	play(t, code.Width()+spare, func(c scene) {
		v := c.CreateWith("a", 64*sim.GiB, code)
		v.Write(0, sim.Pattern(1, prefilled))
		story(&striped{c, code, v})
	}, with...)
}

func (c *striped) group(index ids.Index) *catalog.Group {
	s := c.State()
	return s.Group(s.Volume(c.Ref("a").Volume).Group(index))
}

func (c *striped) nodeOf(disk ids.Disk) *sim.Node {
	s := c.State()
	return c.Node(s.Nodes[s.Disks[disk].Node].Name)
}

// home returns the node that a shard belongs on.
func (c *striped) home(shard int) *sim.Node { return c.nodeOf(c.group(0).Home[shard]) }

// outsider returns a node that is home to no shard.
func (c *striped) outsider() *sim.Node {
	home := c.group(0).Home
	return c.Nodes()[slices.IndexFunc(c.Nodes(), func(n *sim.Node) bool { return !slices.Contains(home, n.DiskID(0)) })]
}

// stored returns where a shard is at home. The store is nil while its node is down.
func (c *striped) stored(shard int) (*store.Store, store.Key) {
	v := c.State().Volume(c.Ref("a").Volume)
	return c.Store(c.group(0).Home[shard]), store.Key{Volume: v.ID, Group: v.Group(0), Shard: ids.Shard(shard)}
}

func (c *striped) stat(shard int) store.Info {
	if s, key := c.stored(shard); s != nil {
		return s.Stat(key)
	}
	return store.Info{}
}

// spoil rots what some shards hold of a stripe.
func (c *striped) spoil(stripe int, shards ...int) {
	c.Helper()
	for _, shard := range shards {
		s, key := c.stored(shard)
		r := store.Read{Key: key, Block: stripe, Into: make([]byte, oneBlock)}
		_, err := s.Read(r)
		c.OK(err)
		c.OK(s.Checkpoint())
		c.rot(r.Into, c.home(shard).Disks[0])
	}
}

// moveGateway has the volume written by way of another node.
func (c *striped) moveGateway(to *sim.Node) {
	c.v.Close()
	c.v = c.v.Via(to.Name)
	c.v.Write(prefilled-oneBlock, sim.Pattern(2, oneBlock))
}

// begin starts a call that is going to fail with its gateway, and returns a wait for that.
func (c *striped) begin(call func()) (wait func()) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		call()
	}()
	return func() { <-done }
}

// tear has a write to the second block reach only some shards. It returns that write's
// bytes, and its gateway, which it has killed.
func (c *striped) tear(reached ...int) (written []byte, gateway *sim.Node) {
	c.Helper()
	const hop = time.Millisecond
	gateway, written = c.outsider(), sim.Pattern(uint64(time.Now().UnixNano()), oneBlock)
	c.moveGateway(gateway)
	before, ctx := c.stat(0).Version, c.Patiently()
	c.Net.SetLatency(hop, hop)
	wait := c.begin(func() { _ = c.v.TryWrite(ctx, oneBlock, written) })
	time.Sleep(hop * 3 / 2) // The rest of the stripe is on its way to the gateway.
	for shard := range c.code.Width() {
		if !slices.Contains(reached, shard) {
			c.Net.Cut(gateway.Name, c.home(shard).Name)
		}
	}
	time.Sleep(20 * hop)
	c.Kill(gateway.Name)
	wait()
	for shard := range c.code.Width() {
		c.Net.Reset(gateway.Name, c.home(shard).Name)
		if has := c.stat(shard).Version != before; has != slices.Contains(reached, shard) {
			c.Fatalf("the write should have reached shards %v, and shard %d is at %v", reached, shard, c.stat(shard).Version)
		}
	}
	c.Net.HealAll()
	return written, gateway
}

// bytesStored adds up the volume's blocks on all disks, undos included.
func (c *striped) bytesStored() (bytes int64) {
	for id := range c.State().Disks {
		bytes += c.Store(id).VolumeBytes(c.Ref("a").Volume)
	}
	return bytes
}

// firstShards returns 0 up to n.
func firstShards(n int) (shards []int) {
	for shard := range n {
		shards = append(shards, shard)
	}
	return shards
}
