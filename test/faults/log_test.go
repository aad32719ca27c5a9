package faults

import (
	"slices"
	"strings"
	"testing"

	"github.com/kelpie/kelpie/test/rig"
)

// awaitProblem waits until a node's status has a problem with this phrase.
func awaitProblem(t *testing.T, n *rig.Node, phrase string) {
	t.Helper()
	rig.Await(t, "status to say "+phrase, func() bool {
		return slices.ContainsFunc(n.Status().Problems, func(problem string) bool { return strings.Contains(problem, phrase) })
	})
}

func TestF30GuestsGoOnWhileEveryLogIsBlocked(t *testing.T) {
	t.Parallel()
	var pipes []*rig.LogPipe
	c := rig.NewCluster(t, 3, func(n *rig.Node) { pipes = append(pipes, n.PipeLog()) })
	leader := c.Leader()
	victim := c.Nodes[(slices.Index(c.Nodes, leader)+1)%len(c.Nodes)]
	leader.Run("volume", "create", "a", "64M")
	for _, p := range pipes {
		p.Fill()
	}

	// The second write needs a leader that goes on after it has logged an ejection.
	victim.Freeze()
	leader.Write("a", 0, rig.Pattern(1, mib))
	victim.Thaw()
	rig.Await(t, "the node to catch up", func() bool {
		status := leader.Status()
		return status.Moving.Groups == 0 && len(status.Pending) == 0
	})
	victim.Freeze()
	data := rig.Pattern(2, mib)
	leader.Write("a", 0, data)
	victim.Thaw()
	awaitProblem(t, leader, "the log of node "+leader.Name+" has been blocked")

	for _, p := range pipes {
		p.Empty()
	}
	c.AwaitHealthy()
	victim.Verify("a", 0, data)
}

func TestF30NodeStartsAndExitsWithItsLogBlocked(t *testing.T) {
	t.Parallel()
	var pipe *rig.LogPipe
	n := rig.NewCluster(t, 1, func(n *rig.Node) { pipe = n.PipeLog() }).Nodes[0]
	pipe.Fill()
	n.Restart()
	n.Run("volume", "create", "a", "64M", "--copies", "1")

	// One that fails must exit too, or nothing would start it again.
	rig.Try(t, n.Command()...).Want(t, 1)
}

func TestF30NodeOutlivesTheReaderOfItsLog(t *testing.T) {
	t.Parallel()
	var pipe *rig.LogPipe
	n := rig.NewCluster(t, 1, func(n *rig.Node) { pipe = n.PipeLog() }).Nodes[0]
	pipe.Close()
	n.Run("volume", "create", "a", "64M", "--copies", "1")
	n.Run("volume", "delete", "a", "--yes")
	awaitProblem(t, n, "cannot write its log")
	n.Stop()
}
