package rig

import (
	"errors"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

// LogPipe is a node's standard error, which the test reads or leaves full.
type LogPipe struct {
	t  testing.TB
	fd int
}

// PipeLog takes the node's standard error from its next start.
func (n *Node) PipeLog() *LogPipe {
	n.t.Helper()
	path := filepath.Join(Dir(n.t), "log")
	Check(n.t, unix.Mkfifo(path, 0o600))
	fd, err := unix.Open(path, unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	Check(n.t, err)
	p := &LogPipe{n.t, fd}
	n.t.Cleanup(p.Close)
	n.Wrapper = append(n.Wrapper, "sh", "-c", `exec "$@" 2>"$0"`, path)
	return p
}

// Fill makes the node's next write block.
func (p *LogPipe) Fill() { p.repeat(unix.Write) }

// Empty undoes Fill.
func (p *LogPipe) Empty() { p.repeat(unix.Read) }

// repeat moves one byte at a time until the pipe would block.
func (p *LogPipe) repeat(move func(fd int, p []byte) (int, error)) {
	for {
		_, err := move(p.fd, []byte{'\n'})
		if errors.Is(err, unix.EAGAIN) {
			return
		}
		Check(p.t, err)
	}
}

// Close makes the node's next write fail with EPIPE.
func (p *LogPipe) Close() {
	if p.fd >= 0 {
		Check(p.t, unix.Close(p.fd))
		p.fd = -1
	}
}
