package sim_test

import (
	"bytes"
	"sync"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/sim"
)

const crowdDepth = 16

// writeInCrowd keeps a small write in flight to each of crowdDepth objects, and
// returns how long the slowest took.
func writeInCrowd(c *sim.Cluster, v *sim.Volume, rounds int) (slowest time.Duration) {
	var writers sync.WaitGroup
	var longest [crowdDepth]time.Duration
	var errs [crowdDepth]error
	for i := range crowdDepth {
		writers.Go(func() {
			for round := 0; round < rounds && errs[i] == nil; round++ {
				block, began := bytes.Repeat([]byte{byte(i + 1), byte(round)}, ids.BlockSize/2), time.Now()
				errs[i] = v.TryWrite(c.Patiently(), ids.Index(i).Offset()+int64(round%8)*ids.BlockSize, block)
				longest[i] = max(longest[i], time.Since(began))
			}
		})
	}
	writers.Wait()
	for i := range crowdDepth {
		c.OK(errs[i])
		slowest = max(slowest, longest[i])
	}
	return slowest
}

func TestSmallWritesShareSyncsAndSurviveAPowerCut(t *testing.T) {
	sim.Run(t, 3, func(c *sim.Cluster) {
		const rounds = 20
		v := c.Create("a", crowdDepth*ids.ObjectSize)
		writeInCrowd(c, v, 1)
		device := c.Node("n2").Devices()[0]
		device.SetLatency(200 * time.Microsecond)
		before := device.Writes()
		writeInCrowd(c, v, rounds)
		if syncs := device.Writes() - before; syncs > crowdDepth*rounds/9 {
			t.Errorf("%d writes took %d syncs", crowdDepth*rounds, syncs)
		}
		c.PowerOffAll()
		for _, n := range c.Nodes() {
			c.PowerOn(n.Name)
		}
		c.AwaitHealthy()
		c.CheckEveryCopy(v)
	})
}

// The bundle that was on the link is never answered, and others must not wait for it.
func TestSmallWritesGoRoundABrokenLink(t *testing.T) {
	sim.Run(t, 3, func(c *sim.Cluster) {
		var followers []string
		for _, n := range c.Nodes() {
			if n != c.Leader() {
				followers = append(followers, n.Name)
			}
		}
		v := c.Create("a", crowdDepth*ids.ObjectSize).Via(followers[0])
		writeInCrowd(c, v, 1)
		c.Net.Cut(followers[0], followers[1])
		if stall := writeInCrowd(c, v, 4); stall > 2*time.Second {
			t.Errorf("a write waited %v", stall)
		}
		c.Net.HealAll()
		c.AwaitHealthy()
		c.CheckEveryCopy(v)
	})
}

func TestALoneWriterWaitsForNoCrowd(t *testing.T) {
	sim.Run(t, 3, func(c *sim.Cluster) {
		v, block := c.Create("a", crowdDepth*ids.ObjectSize), sim.Pattern(1, ids.BlockSize)
		timed := func() time.Duration {
			began := time.Now()
			for range 100 {
				v.Write(0, block)
			}
			return time.Since(began)
		}
		v.Write(0, block)
		before := timed()
		writeInCrowd(c, v, 4)
		if after := timed(); after > before+20*time.Millisecond {
			t.Errorf("writes took %v before a crowd, and %v after it", before, after)
		}
	})
}
