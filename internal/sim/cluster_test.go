package sim_test

import (
	"errors"
	"testing"

	"github.com/kelpie/kelpie/internal/sim"
)

func TestEveryWayOfEndingANodeKeepsTheData(t *testing.T) {
	sim.Run(t, 3, func(c *sim.Cluster) {
		v := c.Create("a", 64*sim.MiB)
		for i, end := range []func(string){c.Kill, c.PowerOff, c.Stop} {
			v.Write(4*sim.MiB-100, sim.Pattern(uint64(i), 9000))
			end("n3")
			v.Trim(4*sim.MiB, 700)
			c.PowerOn("n3")
			end("n1")
			c.PowerOn("n1")
			c.AwaitHealthy()
			v.Via("n2").Read(4*sim.MiB-4096, 16*sim.KiB)
			c.CheckEveryCopy(v)
		}
	})
}

func TestPowerCutWithinAWriteLeavesItOldOrNew(t *testing.T) {
	sim.Run(t, 3, func(c *sim.Cluster) {
		v := c.Create("a", 64*sim.MiB)
		v.Write(0, sim.Pattern(1, 8192))
		c.Node("n1").PowerOffAt(1)
		if err := v.TryWrite(c.Patiently(), 0, sim.Pattern(2, 8192)); !errors.Is(err, sim.ErrDown) {
			c.Fatalf("the write returned %v", err)
		}
		c.PowerOn("n1")
		c.AddNode()
		v.Write(8192, sim.Pattern(3, 512))
		v.Close()
		c.AwaitHealthy()
		c.CheckEveryCopy(v)
	}, sim.Disks(2, 1))
}

func TestModelRefusesWrongBytes(t *testing.T) {
	var m sim.Model
	m.Write(100, sim.Pattern(1, 1000))
	frozen := m.Clone()
	m.Trim(0, 600)
	if err := frozen.Check(100, sim.Pattern(1, 1000)); err != nil {
		t.Error(err)
	}
	if m.Check(100, sim.Pattern(1, 1000)) == nil || m.Check(600, make([]byte, 10)) == nil {
		t.Error("the model took wrong bytes")
	}
}
