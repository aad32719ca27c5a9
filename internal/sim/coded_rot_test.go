package sim_test

import (
	"testing"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/sim"
)

func TestCodedRotInUpToMShardsIsRepaired(t *testing.T) {
	runStriped(t, code32, 0, func(c *striped) {
		c.spoil(0, 0, 1)
		c.spoil(1, 1, 2)
		c.v.Read(0, prefilled)
		c.checkpointed()
		c.scrubFinds(0, 0)
		c.spoil(2, 0, 4)
		c.spoil(3, 3, 4)
		c.scrubFinds(4, 0)
		c.healed(c.v)
	})
}

func TestCodedRotInMoreShardsCostsOnlyThoseBlocks(t *testing.T) {
	runStriped(t, code32, 0, func(c *striped) {
		const stripe = 3 * oneBlock
		c.spoil(1, 1, 3, 4)
		c.unreadable(c.v, stripe+oneBlock)
		c.v.Read(0, stripe+oneBlock)
		c.v.Read(stripe+2*oneBlock, prefilled)
		c.says(api.Degraded, `"a"`, "has lost blocks", "16384")
		if lost := c.scrubFinds(0, 1).Losses[0].Ranges.Ranges; len(lost) != 1 || lost[0].Offset != stripe+oneBlock {
			c.Errorf("scrub names %+v", lost)
		}
		c.v.Write(stripe+oneBlock, sim.Pattern(3, oneBlock))
		c.healed(c.v)
	})
}

func TestF36WriteBesideALostBlockIsTakenAndCoded(t *testing.T) {
	runStriped(t, code32, 0, func(c *striped) {
		const stripe = 3 * oneBlock
		c.spoil(1, 1, 3, 4)
		c.v.Write(stripe+100, sim.Pattern(2, 1000))
		c.v.Write(stripe+2*oneBlock, sim.Pattern(3, oneBlock))
		c.unreadable(c.v, stripe+oneBlock)
		c.says(api.Degraded, `"a"`, "has lost blocks", "16384")
		c.scrubFinds(0, 1)

		// The new data survives the loss of its shard, and the lost block is never made up.
		c.v.Close()
		first, second := c.home(0).Name, c.home(1).Name
		reader := c.v.Via(c.home(2).Name)
		c.home(0).Disks[0].Fail(true)
		c.home(1).Disks[0].Fail(true)
		reader.Read(stripe, oneBlock)
		c.unreadable(reader, stripe+oneBlock)
		for _, name := range []string{first, second} {
			c.Kill(name)
			c.Node(name).Disks[0].Fail(false)
			c.PowerOn(name)
		}
		reader.Write(stripe+oneBlock, sim.Pattern(4, oneBlock))
		c.healed(reader)
	})
}

// The shards that lack the write cannot decode it, but all can show what was before.
func TestCodedSettlingLosesNothingToRotInAShardThatIsAhead(t *testing.T) {
	for name, stripe := range map[string]int{"in the stripe written": 0, "in another": 5} {
		t.Run(name, func(t *testing.T) {
			runStriped(t, code22, 1, func(c *striped) {
				_, gateway := c.tear(1, 2)
				c.spoil(stripe, 1)
				c.PowerOn(gateway.Name)
				_, err := c.Admin().ReleaseVolume(c.Patiently(), api.VolumeName{Name: "a"})
				c.OK(err)
				c.Await("the settling", func() bool { return c.stat(0).Version == c.stat(1).Version })
				c.v.Via(gateway.Name).Read(0, prefilled)
				c.scrub()
				c.healed(c.v)
			})
		})
	}
}

func TestCodedReturningDiskKeepsABlockThatTheOthersCannotDecode(t *testing.T) {
	runStriped(t, code21, 1, func(c *striped) {
		c.moveGateway(c.outsider())
		away := c.home(2)
		c.Kill(away.Name)
		c.v.Write(0, sim.Pattern(3, 2*oneBlock))
		c.spoil(0, 0) // The returning block is stale here, and of no use.
		c.spoil(5, 0)
		c.PowerOn(away.Name)
		c.Await("the catch-up", func() bool { return len(c.group(0).InSync) == 3 })
		c.v.Read(oneBlock, prefilled)
		c.unreadable(c.v, 0)
	})
}
