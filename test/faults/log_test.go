package faults

import (
	"errors"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/kelpie/kelpie/test/rig"
)

// logPipe is a node's standard error, which the test reads or leaves full.
type logPipe struct {
	t  *testing.T
	fd int
}

// newLogPipe takes a node's standard error from its next start.
func newLogPipe(t *testing.T, n *rig.Node) *logPipe {
	path := filepath.Join(rig.Dir(t), "log")
	rig.Check(t, unix.Mkfifo(path, 0o600))
	fd, err := unix.Open(path, unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	rig.Check(t, err)
	p := &logPipe{t, fd}
	t.Cleanup(p.close)
	n.Wrapper = []string{"sh", "-c", `exec "$@" 2>"$0"`, path}
	return p
}

// fill makes the node's next write block.
func (p *logPipe) fill() { p.repeat(unix.Write) }

func (p *logPipe) empty() { p.repeat(unix.Read) }

// repeat moves one byte at a time until the pipe would block.
func (p *logPipe) repeat(move func(fd int, p []byte) (int, error)) {
	for {
		_, err := move(p.fd, []byte{'\n'})
		if errors.Is(err, unix.EAGAIN) {
			return
		}
		rig.Check(p.t, err)
	}
}

// close makes the node's next write fail with EPIPE.
func (p *logPipe) close() {
	if p.fd >= 0 {
		rig.Check(p.t, unix.Close(p.fd))
		p.fd = -1
	}
}

// awaitProblem waits until a node's status has a problem with this phrase.
func awaitProblem(t *testing.T, n *rig.Node, phrase string) {
	t.Helper()
	rig.Await(t, "status to say "+phrase, func() bool {
		return slices.ContainsFunc(n.Status().Problems, func(problem string) bool { return strings.Contains(problem, phrase) })
	})
}

func TestF30GuestsGoOnWhileEveryLogIsBlocked(t *testing.T) {
	t.Parallel()
	var pipes []*logPipe
	c := rig.NewCluster(t, 3, func(n *rig.Node) { pipes = append(pipes, newLogPipe(t, n)) })
	leader := c.Leader()
	victim := c.Nodes[(slices.Index(c.Nodes, leader)+1)%len(c.Nodes)]
	leader.Run("volume", "create", "a", "64M")
	for _, p := range pipes {
		p.fill()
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
		p.empty()
	}
	c.AwaitHealthy()
	victim.Verify("a", 0, data)
}

func TestF30NodeStartsAndExitsWithItsLogBlocked(t *testing.T) {
	t.Parallel()
	var pipe *logPipe
	n := rig.NewCluster(t, 1, func(n *rig.Node) { pipe = newLogPipe(t, n) }).Nodes[0]
	pipe.fill()
	n.Restart()
	n.Run("volume", "create", "a", "64M", "--copies", "1")

	// One that fails must exit too, or nothing would start it again.
	rig.Try(t, n.Command()...).Want(t, 1)
}

func TestF30NodeOutlivesTheReaderOfItsLog(t *testing.T) {
	t.Parallel()
	var pipe *logPipe
	n := rig.NewCluster(t, 1, func(n *rig.Node) { pipe = newLogPipe(t, n) }).Nodes[0]
	pipe.close()
	n.Run("volume", "create", "a", "64M", "--copies", "1")
	n.Run("volume", "delete", "a", "--yes")
	awaitProblem(t, n, "cannot write its log")
	n.Stop()
}
