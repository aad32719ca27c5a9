package schedule

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
)

// tick orders events exactly, which the fake clock does not: it stands still while
// anything runs. Ticks are even, to leave room between them.
type tick int64

// era is a volume's life from its creation or a rollback up to the next rollback.
// It is named by its first layer, and has a history of its own.
type era ids.Layer

func eraOf(v *catalog.View) era { return era(v.Chain[len(v.Chain)-1].First) }

type kind string

const (
	acknowledged kind = "wrote"
	unanswered   kind = "may have written"
	read         kind = "read"
	// A glimpse of one copy may show a write that is later undone, but may not
	// lack one that was acknowledged.
	glimpsed kind = "held"
)

// event is one call on some cells, and its outcome.
type event struct {
	who    string
	kind   kind
	cells  run
	stamps []stamp // One for each cell.

	call, end    tick
	began, ended time.Duration

	// fence is the oldest generation whose writes could still land when the call
	// began, and generation the newest that a write can have been sent under.
	fence, generation ids.Generation
}

func (e *event) stamp(cell int) stamp { return e.stamps[cell-e.cells.first] }

func (e *event) writes() bool { return e.kind == acknowledged || e.kind == unanswered }

// history is all that was done to the volumes, and seen of them.
type history struct {
	origin time.Time
	clock  atomic.Int64
	stamps atomic.Uint32

	mu   sync.Mutex
	eras map[era]*chronicle
}

// chronicle is the history of one era.
type chronicle struct {
	volume string
	base   *frozen // What it began as. Nil is zeros.
	events []*event
}

func (h *history) now() (tick, time.Duration) { return tick(h.clock.Add(2)), time.Since(h.origin) }

func (h *history) begin(who string, cells run) *event {
	e := &event{who: who, cells: cells}
	e.call, e.began = h.now()
	return e
}

// finish ends an event, unless that was done, and adds it to the era of a view.
func (s *schedule) finish(e *event, v *subject, view *catalog.View) {
	h, base := &s.history, s.baseOf(v, view)
	if e.end == 0 {
		e.end, e.ended = h.now()
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	c := h.eras[eraOf(view)]
	if c == nil {
		c = &chronicle{volume: v.name, base: base}
		h.eras[eraOf(view)] = c
	}
	c.events = append(c.events, e)
}

// check returns an error for the first cell whose history cannot be explained.
func (c *chronicle) check(l *layout) error {
	slices.SortStableFunc(c.events, func(a, b *event) int { return int(a.call - b.call) })
	for i, at := range l.cells {
		r := register{cell: i}
		if c.base != nil {
			r.initial = c.base.contents()[i]
		}
		for _, e := range c.events {
			if e.cells.overlaps(run{i, i + 1}) {
				r.events = append(r.events, e)
			}
		}
		if err := r.check(); err != nil {
			return fmt.Errorf("volume %s, cell %d (bytes %d to %d, in object %d): %w\n%v",
				c.volume, i, at.off, at.end, at.off/ids.ObjectSize, err, r)
		}
	}
	return nil
}

// String lists a register's events, but for glimpses that show nothing new.
func (r register) String() string {
	var b strings.Builder
	fmt.Fprintf(&b, "it began as %d\n", r.initial)
	shown := map[string]stamp{}
	for _, e := range r.events {
		if last, ok := shown[e.who]; e.writes() || !ok || last != e.stamp(r.cell) {
			fmt.Fprintln(&b, r.describe(e))
		}
		shown[e.who] = e.stamp(r.cell)
	}
	return b.String()
}

func (r register) describe(e *event) string {
	return fmt.Sprintf("%10.6f to %10.6f %s %s %d (fence %d, generation %d)",
		e.began.Seconds(), e.ended.Seconds(), e.who, e.kind, e.stamp(r.cell), e.fence, e.generation)
}
