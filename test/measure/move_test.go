package measure

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/kelpie/kelpie/test/rig"
)

// BenchmarkCrowdedMove has nodes join and drain while all share one processor. No disk
// fails, so none should be ejected.
func BenchmarkCrowdedMove(b *testing.B) {
	rig.Need(b, "taskset")
	crowded := func(n *rig.Node) { n.Wrapper = []string{"taskset", "--cpu-list", "0"} }
	c := rig.NewCluster(b, 11, crowded)
	gateway := c.Nodes[6]
	var loads []*load
	for i, policy := range []string{
		"--copies 1", "--copies 2", "--copies 3", "--copies 4", "--copies 5",
		"--ec 2+1", "--ec 2+2", "--ec 3+2", "--ec 4+2", "--ec 6+2",
	} {
		name := fmt.Sprint("v", i)
		gateway.Run(append([]string{"volume", "create", name, "32M"}, strings.Fields(policy)...)...)
		if i == 2 || i == 8 {
			client := gateway.Open(name)
			rig.Check(b, client.Write(b.Context(), rig.Pattern(1, 4096), 0))
			loads = append(loads, startLoad(b, client.Write, client.Export().Size, 2))
		}
	}
	ejected := func() (lines []string) {
		for _, n := range c.Nodes {
			for line := range strings.Lines(n.Output()) {
				if strings.Contains(line, "disk ") && strings.Contains(line, " is down") {
					lines = append(lines, line)
				}
			}
		}
		return lines
	}
	epoch, began := gateway.Status().Epoch, time.Now()
	c.Add(crowded)
	gateway.Run("cluster", "wait", "--timeout", "110s")
	gateway.Run("node", "drain", c.Nodes[8].Name)
	gateway.Run("cluster", "wait", "--timeout", "110s")

	var longest time.Duration
	for _, l := range loads {
		_, stall := l.finish()
		longest = max(longest, stall)
	}
	fmt.Print(strings.Join(ejected(), ""))
	figure{"healthy disks ejected in a join and a drain", float64(len(ejected())), ""}.atMost(0)
	figure{"catalog changes", float64(gateway.Status().Epoch - epoch), ""}.print()
	figure{"time", time.Since(began).Seconds(), "s"}.print()
	figure{"longest write", longest.Seconds(), "s"}.print()
}
