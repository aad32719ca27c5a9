package replica

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
)

// hedgeAfter is how long a read waits for some disks before it also asks others. It
// is several times what a busy spinning disk takes.
const hedgeAfter = 100 * time.Millisecond

var errNoCopy = errors.New("too few disks answered")

// hedge asks no more disks than it must, where gather asks them all.
type hedge[R any] struct {
	disks []ids.Disk // The best first.
	// first are asked at once, and then more whenever one fails or is slow, or all
	// have answered in vain.
	first, more int
	call        func(context.Context, ids.Disk) (R, error)
	// enough is asked after each answer, and again while the others are slow.
	enough func(answers []answer[R], slow bool) bool
}

// run returns the answers in the order that they came, with errNoCopy if all of them
// were not enough. It may leave calls running.
func (h hedge[R]) run(ctx context.Context, p *peers, v view) (answers []answer[R], err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	arrivals := make(chan answer[R], len(h.disks))
	state, routes := v.state, p.rerouted.Load()
	slow := time.NewTimer(hedgeAfter)
	defer slow.Stop()
	for asked, due := 0, h.first; len(answers) < len(h.disks); {
		for ; asked < min(due, len(h.disks)); asked++ {
			h.ask(ctx, p, asked, arrivals)
			slow.Reset(hedgeAfter)
		}
		select {
		case a := <-arrivals:
			if answers = append(answers, a); h.enough(answers, false) {
				return answers, nil
			}
			if a.err != nil || len(answers) == asked {
				due += h.more
			}
		case <-slow.C:
			if p.rerouted.Load() != routes {
				return answers, errStale
			}
			h.suspectSilent(p, asked, answers)
			if asked == len(h.disks) && h.enough(answers, true) {
				return answers, nil
			}
			due += h.more
			slow.Reset(patience)
		case <-state.Superseded():
			if state = p.catalog.State(); !v.holdsIn(state) {
				return answers, errStale
			}
		case <-ctx.Done():
			return answers, context.Cause(ctx)
		case <-p.tasks.ctx.Done():
			return answers, ErrClosed
		}
	}
	return answers, errNoCopy
}

func (h hedge[R]) ask(ctx context.Context, p *peers, i int, arrivals chan<- answer[R]) {
	p.tasks.start(func() {
		reply, err := h.call(ctx, h.disks[i])
		if err != nil {
			p.failed(h.disks[i], err)
		}
		arrivals <- answer[R]{i, reply, err}
	})
}

func (h hedge[R]) suspectSilent(p *peers, asked int, answers []answer[R]) {
	for i, disk := range h.disks[:asked] {
		if !slices.ContainsFunc(answers, func(a answer[R]) bool { return a.from == i }) {
			p.suspect(disk)
		}
	}
}

// doubtful reports whether a disk is likely to keep a request waiting.
func (p *peers) doubtful(v view, disk ids.Disk) bool { return !v.state.Up(disk) || p.suspected(disk) }
