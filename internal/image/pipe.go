package image

import (
	"context"
	"errors"
	"io"
	"os"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	pipeBuffer = 64 << 10
	// pollEvery is how soon a read of a silent pipe notices its context.
	pollEvery = 50 * time.Millisecond
	// signalDelay is ample for a signal to reach a context.
	signalDelay = 50 * time.Millisecond
)

// Interruptible returns a reader that fails once ctx ends, even while it waits
// for a pipe. Standard input takes no deadline, so it polls.
func Interruptible(ctx context.Context, r io.Reader) io.Reader {
	in := &interruptible{ctx: ctx, reader: r}
	if f, ok := r.(*os.File); ok {
		in.poll = []unix.PollFd{{Fd: int32(f.Fd()), Events: unix.POLLIN}}
	}
	return in
}

type interruptible struct {
	ctx    context.Context
	reader io.Reader
	poll   []unix.PollFd
	ended  bool
}

func (in *interruptible) Read(p []byte) (int, error) {
	for in.poll != nil && in.ctx.Err() == nil {
		if n, err := unix.Poll(in.poll, int(pollEvery.Milliseconds())); n != 0 && !errors.Is(err, unix.EINTR) {
			break
		}
	}
	if err := context.Cause(in.ctx); err != nil {
		return 0, err
	}
	n, err := in.reader.Read(p)
	if errors.Is(err, io.EOF) && in.poll != nil && !in.ended {
		// Ctrl-C ends the pipe's writer too, which must not pass for the image's end.
		in.ended = true
		select {
		case <-in.ctx.Done():
			return 0, context.Cause(in.ctx)
		case <-time.After(signalDelay):
		}
	}
	return n, err
}

// counter counts what is read, perhaps by another goroutine.
type counter struct {
	io.Reader
	atomic.Int64
}

func (c *counter) Read(p []byte) (int, error) {
	n, err := c.Reader.Read(p)
	c.Add(int64(n))
	return n, err
}
