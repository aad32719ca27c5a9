package sim_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/disk/fakedisk"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/poll"
	"github.com/kelpie/kelpie/internal/sim"
)

// The fault_ files have a story for each situation in docs/operations.md, under
// its number there.

// longestStall is how long the loss of one node or disk may hold a guest up.
const longestStall = 2 * time.Second

// scene is a cluster, with what an operator does and looks at.
type scene struct{ *sim.Cluster }

func play(t *testing.T, nodes int, story func(scene), with ...sim.Option) {
	t.Helper()
	sim.Run(t, nodes, func(c *sim.Cluster) { story(scene{c}) }, with...)
}

// fill writes size bytes at the start of each of the first objects.
func (scene) fill(v *sim.Volume, seed uint64, objects int, size int64) {
	for i := range objects {
		v.Write(ids.Index(i).Offset(), sim.Pattern(seed<<16+uint64(i), size))
	}
}

// readBack reads what fill wrote.
func (scene) readBack(v *sim.Volume, objects int, size int64) {
	for i := range objects {
		v.Read(ids.Index(i).Offset(), size)
	}
}

// filled returns a volume of three copies with 64 KiB in each of its objects.
func (c scene) filled(name string, objects int) *sim.Volume {
	v := c.Create(name, ids.Index(objects).Offset())
	c.fill(v, uint64(c.Ref(name).Volume), objects, 64*sim.KiB)
	return v
}

// healed waits for the cluster to come to rest, and checks every copy.
func (c scene) healed(volumes ...*sim.Volume) {
	c.Helper()
	c.AwaitHealthy()
	for _, v := range volumes {
		c.CheckEveryCopy(v)
	}
}

// says waits until status gives this health, and its problems have each phrase.
func (c scene) says(health api.Health, phrases ...string) {
	c.Helper()
	var status api.Status
	err := poll.Until(c.Within(30*time.Second), func() (bool, error) {
		status = c.status()
		return status.Health == health && hasAll(strings.Join(status.Problems, "\n"), phrases), nil
	})
	if err != nil {
		c.Fatalf("status is %s with %q; want %s with %q", status.Health, status.Problems, health, phrases)
	}
}

// warns waits until the warnings of status have each phrase.
func (c scene) warns(phrases ...string) {
	c.Helper()
	c.Await(fmt.Sprintf("a warning with %q", phrases), func() bool {
		return hasAll(strings.Join(c.status().Warnings, "\n"), phrases)
	})
}

func (c scene) status() api.Status { return c.Admin().Status(c.Context()) }

// refused ends the test unless there is an error with each phrase.
func (c scene) refused(err error, phrases ...string) {
	c.Helper()
	if err == nil || !hasAll(err.Error(), phrases) {
		c.Fatalf("got %v; want an error with %q", err, phrases)
	}
}

func hasAll(text string, phrases []string) bool {
	return !slices.ContainsFunc(phrases, func(p string) bool { return !strings.Contains(text, p) })
}

func (c scene) set(change api.SettingsChange) {
	c.Helper()
	_, err := c.Admin().Set(c.Patiently(), change)
	c.OK(err)
}

func (c scene) rebuildAfter(d time.Duration) {
	c.set(api.SettingsChange{RebuildAfterSeconds: new(d.Seconds())})
}

func (c scene) scrub() api.ScrubResult {
	c.Helper()
	result, err := c.Admin().Scrub(c.Patiently())
	c.OK(err)
	return result
}

// follower returns a node that is neither the leader nor one of these.
func (c scene) follower(but ...string) *sim.Node {
	leader := c.Leader()
	return c.Nodes()[slices.IndexFunc(c.Nodes(), func(n *sim.Node) bool { return n != leader && !slices.Contains(but, n.Name) })]
}

// holders returns the nodes that are in sync for an object.
func (c scene) holders(v *sim.Volume, index ids.Index) (nodes []*sim.Node) {
	s := c.State()
	for _, d := range s.Group(s.Volume(c.Ref(v.Name).Volume).Group(index)).InSync {
		nodes = append(nodes, c.Node(s.Nodes[s.Disks[d].Node].Name))
	}
	return nodes
}

// groups counts those that match.
func (c scene) groups(match func(*catalog.Group) bool) (n int) {
	for _, g := range c.State().Groups() {
		if match(g) {
			n++
		}
	}
	return n
}

// homes counts the groups that a node's first disk is home to.
func (c scene) homes(n *sim.Node) int {
	id := n.DiskID(0)
	return c.groups(func(g *catalog.Group) bool { return slices.Contains(g.Home, id) })
}

// fetched adds up what the running nodes have fetched since they started.
func (c scene) fetched() (bytes int64) {
	for _, n := range c.Nodes() {
		if p := n.Parts(); p != nil {
			bytes += p.Recovery.Progress().Fetched
		}
	}
	return bytes
}

// checkpointed waits until the stores have taken their journals home.
func (scene) checkpointed() { time.Sleep(5 * time.Second) }

// rot damages a block on the devices that have it.
func (c scene) rot(block []byte, devices ...*fakedisk.Disk) {
	c.Helper()
	for _, d := range devices {
		if d.Rot(block[:ids.BlockSize]) == 0 {
			c.Fatal("the device does not hold the block")
		}
	}
}

// guest writes and reads the first 64 KiB of the first objects until the returned
// function is called. That fails the test after an error, or a wait over limit.
func (c scene) guest(v *sim.Volume, objects int) (finish func(limit time.Duration)) {
	stop, done := make(chan struct{}), make(chan struct{})
	var stall time.Duration
	var err error
	ctx := c.Within(time.Hour)
	go func() {
		defer close(done)
		for random := rand.New(rand.NewPCG(1, 2)); err == nil; {
			off := ids.Index(random.IntN(objects)).Offset() + random.Int64N(120)*512
			began := time.Now()
			if err = v.TryWrite(ctx, off, sim.Pattern(random.Uint64(), ids.BlockSize)); err == nil {
				stall, began = max(stall, time.Since(began)), time.Now()
				_, err = v.TryRead(ctx, ids.Index(random.IntN(objects)).Offset(), 64*sim.KiB)
			}
			stall = max(stall, time.Since(began))
			select {
			case <-stop:
				return
			case <-time.After(50 * time.Millisecond):
			}
		}
	}()
	return func(limit time.Duration) {
		c.Helper()
		close(stop)
		<-done
		c.OK(err)
		if c.Logf("the longest wait was %v", stall); stall > limit {
			c.Fatalf("the guest waited for %v, which is over %v", stall, limit)
		}
	}
}

// waits starts a call, and ends the test unless it is still waiting after 20 s.
func (c scene) waits(call func(context.Context) error) (result func() error) {
	c.Helper()
	done, ctx := make(chan error, 1), c.Patiently()
	go func() { done <- call(ctx) }()
	select {
	case err := <-done:
		c.Fatalf("the call should have waited, and returned %v", err)
	case <-time.After(20 * time.Second):
	}
	return func() error { return <-done }
}

func (c scene) writeWaits(v *sim.Volume, off int64) (result func() error) {
	c.Helper()
	return c.waits(func(ctx context.Context) error { return v.TryWrite(ctx, off, sim.Pattern(99, ids.BlockSize)) })
}

func (c scene) readWaits(v *sim.Volume, off int64) (result func() error) {
	c.Helper()
	return c.waits(func(ctx context.Context) error {
		_, err := v.TryRead(ctx, off, ids.BlockSize)
		return err
	})
}
