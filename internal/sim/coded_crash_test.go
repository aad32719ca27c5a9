package sim_test

import (
	"bytes"
	"flag"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/sim"
)

var everyCrash = flag.Bool("every-crash", false, "crash coded writes and their settling at every step, and not at a few")

// crash ends whoever is at work, and the nodes of some shards. Those stay away until
// the stripe has been read without them.
type crash struct {
	blackout bool // All nodes lose their power.
	shards   []int
}

// eachCrash runs a trial at one step after another, until it says that there was none.
func eachCrash(t *testing.T, quick []crash, trial func(c *striped, cr crash, step int) bool) {
	codes := []catalog.Scheme{code22}
	if *everyCrash {
		codes = []catalog.Scheme{code21, code22, code32, code42}
	}
	for _, code := range codes {
		crashes, first, stride := quick, 1, 2
		if *everyCrash {
			crashes, first, stride = crashesOf(code), 0, 1
		}
		for _, cr := range crashes {
			t.Run(fmt.Sprintf("%v %+v", code, cr), func(t *testing.T) {
				runStriped(t, code, 1, func(c *striped) {
					c.rebuildAfter(time.Second)
					step := first
					for trial(c, cr, step) {
						step += stride
					}
					if c.Logf("%d steps", step); step == first {
						c.Fatal("there was no step to crash at")
					}
				})
			})
		}
	}
}

// crashesOf loses the shards that get a write first, or last, or one of each.
func crashesOf(code catalog.Scheme) (crashes []crash) {
	all := firstShards(code.Width())
	sets := [][]int{nil}
	for m := 1; m <= code.M; m++ {
		sets = append(sets, all[:m], all[len(all)-m:])
	}
	if code.M > 1 {
		sets = append(sets, []int{0, len(all) - 1})
	}
	for _, shards := range sets {
		crashes = append(crashes, crash{false, shards}, crash{true, shards})
	}
	return crashes
}

// stagger makes each shard's disk slower than the one before, so that they take a
// change one by one, and the later ones are in the middle of it meanwhile.
func (c *striped) stagger() {
	for shard := range c.code.Width() {
		c.home(shard).Disks[0].SetLatency(time.Duration(shard+1) * 2 * time.Millisecond)
	}
}

// advance waits for some shard's version to change, steps times, and reports whether
// one did.
func (c *striped) advance(steps int) bool {
	versions := func() (all []string) {
		for shard := range c.code.Width() {
			all = append(all, fmt.Sprint(c.stat(shard).Version))
		}
		return all
	}
	for last, ctx := versions(), c.Within(500*time.Millisecond); steps > 0 && ctx.Err() == nil; {
		time.Sleep(500 * time.Microsecond)
		if now := versions(); !slices.Equal(now, last) {
			last, steps = now, steps-1
		}
	}
	return steps == 0
}

// strike returns the nodes that stay away, having started the others again.
func (c *striped) strike(cr crash, atWork *sim.Node, wait func()) (away []*sim.Node) {
	for _, shard := range cr.shards {
		away = append(away, c.home(shard))
	}
	if cr.blackout {
		c.PowerOffAll()
	}
	for _, n := range append(away, atWork) {
		c.Kill(n.Name)
	}
	wait()
	for _, n := range c.Nodes() {
		if n.Disks[0].SetLatency(0); !slices.Contains(away, n) {
			c.PowerOn(n.Name)
		}
	}
	return away
}

// checkStays reads the torn stripe before and after some nodes return. The model holds
// the blocks beside the write to what they were, and its own to old or new.
func (c *striped) checkStays(away []*sim.Node) {
	c.Helper()
	at := c.Nodes()[slices.IndexFunc(c.Nodes(), (*sim.Node).Running)]
	c.Await("a release", func() bool {
		_, err := at.Admin().ReleaseVolume(c.Within(time.Second), api.VolumeName{Name: "a"})
		return err == nil || c.State().Volume(c.Ref("a").Volume).Writer == nil
	})
	c.v = c.v.Via(at.Name)
	first, err := c.v.TryRead(c.Within(30*time.Second), 0, prefilled)
	// The crash may have had one more shard ejected. Reads must then wait for those away.
	if err != nil && c.group(0).Worth(c.State().Up) >= c.code.K {
		c.Fatal(err)
	}
	for _, n := range away {
		c.PowerOn(n.Name)
	}
	c.healed(c.v)
	if again := c.v.Read(0, prefilled); err == nil && !bytes.Equal(again, first) {
		c.Fatal("the stripe has changed since it was read")
	}
}

func TestCodedWriteCrashesAtAnyStep(t *testing.T) {
	eachCrash(t, []crash{{false, []int{2, 3}}}, func(c *striped, cr crash, step int) bool {
		gateway, ctx := c.outsider(), c.Patiently()
		c.moveGateway(gateway)
		c.stagger()
		wait := c.begin(func() { _ = c.v.TryWrite(ctx, oneBlock+512, sim.Pattern(uint64(100+step), 1024)) })
		if !c.advance(step) {
			wait()
			return false
		}
		c.checkStays(c.strike(cr, gateway, wait))
		return true
	})
}

func TestCodedSettlingCrashesAtAnyStep(t *testing.T) {
	// K shards are the fewest to complete a write, and one fewer the most to take it back.
	for name, short := range map[string]int{"completing": 0, "taking back": 1} {
		t.Run(name, func(t *testing.T) {
			eachCrash(t, []crash{{true, []int{0, 1}}}, func(c *striped, cr crash, step int) bool {
				_, gateway := c.tear(firstShards(c.code.K - short)...)
				// The leader settles a volume that was released. If the gateway came back
				// during an election, it would have settled it before anyone watched.
				leader := c.Leader()
				c.PowerOn(gateway.Name)
				c.stagger()
				release, ctx := leader.Admin().ReleaseVolume, c.Within(time.Second)
				wait := c.begin(func() { _, _ = release(ctx, api.VolumeName{Name: "a"}) })
				if !c.advance(step) {
					wait()
					return false
				}
				c.checkStays(c.strike(cr, leader, wait))
				return true
			})
		})
	}
}
