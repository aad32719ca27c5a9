package trace

import (
	"cmp"
	"context"
	"fmt"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/nbd"
	"github.com/kelpie/kelpie/vmbench/internal/load"
	"github.com/kelpie/kelpie/vmbench/internal/result"
)

// Disk is what a trace needs of an NBD client.
type Disk interface {
	load.Disk
	Zero(ctx context.Context, off, length int64, flags nbd.ZeroFlags) error
	Trim(ctx context.Context, off, length int64) error
}

// Player plays one trace on any number of disks at once.
type Player struct {
	trace Trace
	noise []byte // What every write writes.
}

// NewPlayer returns a player of t.
func NewPlayer(t Trace) *Player {
	var longest int64
	for _, r := range t {
		longest = max(longest, r.bytes().Written)
	}
	return &Player{t, load.Noise(longest)}
}

type answer struct {
	bytes result.Bytes
	err   error
}

// Play sends the requests in order, each as soon as no more are in flight than were
// when it was recorded. So it waits where the guest waited for its disk, and nowhere
// else. It returns the bytes of those that succeeded.
func (p *Player) Play(ctx context.Context, d Disk) (done result.Bytes, err error) {
	answers, flying := make(chan answer, maxDepth), 0
	landUntil := func(left int) {
		for ; flying > left; flying-- {
			a := <-answers
			done, err = done.Plus(a.bytes), cmp.Or(err, a.err)
		}
	}
	for i, r := range p.trace {
		if landUntil(r.Depth - 1); err != nil {
			break
		}
		flying++
		if i+1 == len(p.trace) || p.trace[i+1].Depth == 1 {
			answers <- p.send(ctx, d, r) // The next one waits for it anyway.
		} else {
			go func() { answers <- p.send(ctx, d, r) }()
		}
	}
	landUntil(0)
	return done, err
}

func (p *Player) send(ctx context.Context, d Disk, r Request) answer {
	var err error
	switch r.Op {
	case Read:
		b := buffer.Get(int(r.Length))
		defer b.Release()
		err = d.Read(ctx, b.Bytes, r.Offset)
	case Write:
		err = d.Write(ctx, p.noise[:r.Length], r.Offset)
	case Zero:
		err = d.Zero(ctx, r.Offset, r.Length, 0)
	case Trim:
		err = d.Trim(ctx, r.Offset, r.Length)
	case Flush:
		err = d.Flush(ctx)
	}
	if err != nil {
		return answer{err: fmt.Errorf("a %s at %d failed: %w", r.Op, r.Offset, cmp.Or(context.Cause(ctx), err))}
	}
	return answer{bytes: r.bytes()}
}
