package schedule

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/anishathalye/porcupine"

	"github.com/kelpie/kelpie/internal/ids"
)

// register is the history of one cell in one era, in the order of the calls.
type register struct {
	cell    int
	initial stamp
	events  []*event
}

func (r register) check() error {
	writes := slices.DeleteFunc(slices.Clone(r.events), func(e *event) bool { return !e.writes() })
	for _, e := range r.events {
		if !e.writes() && !r.current(e, writes) {
			return fmt.Errorf("a value is stale, or was never written:\n%s", r.describe(e))
		}
	}
	model := porcupine.Model{
		Init: func() any { return contents{value: r.initial} },
		Step: func(state, input, _ any) (bool, any) { return state.(contents).step(input.(*event), r.cell) },
	}
	if !porcupine.CheckOperations(model, r.operations(writes)) {
		return errors.New("the history is not linearizable")
	}
	return nil
}

// current reports whether what was seen comes from a write that no acknowledged
// one had replaced.
func (r register) current(seen *event, writes []*event) bool {
	var latest tick
	for _, w := range writes {
		if w.kind == acknowledged && w.end < seen.call {
			latest = w.call
		}
	}
	value := seen.stamp(r.cell)
	return latest == 0 && value == r.initial || slices.ContainsFunc(writes, func(w *event) bool {
		return w.stamp(r.cell) == value && w.call < seen.end && w.end > latest
	})
}

// operations leaves an unanswered write open until another has replaced it, and
// leaves it out if nothing saw it. Both keep the search short.
func (r register) operations(writes []*event) (operations []porcupine.Operation) {
	for _, e := range r.events {
		end := e.end
		if e.kind == unanswered {
			end = math.MaxInt64
			if i := slices.IndexFunc(writes, func(w *event) bool { return w.kind == acknowledged && w.call > e.end }); i >= 0 {
				end = writes[i].end + 1
			}
		}
		saw := func(o *event) bool {
			return o.kind == read && o.end > e.call && o.call < end && o.stamp(r.cell) == e.stamp(r.cell)
		}
		if e.kind != glimpsed && (e.kind != unanswered || slices.ContainsFunc(r.events, saw)) {
			operations = append(operations, porcupine.Operation{Input: e, Call: int64(e.call), Return: int64(end)})
		}
	}
	return operations
}

// contents is the state of a register.
type contents struct {
	value stamp
	// A write can no longer land once a call has been served under a later
	// generation, or a write has been acknowledged that began after its end.
	fence    ids.Generation
	replaced tick
}

func (c contents) step(e *event, cell int) (bool, any) {
	switch e.kind {
	case unanswered:
		if e.generation >= c.fence && e.end > c.replaced {
			c.value = e.stamp(cell)
		}
		return true, c
	case acknowledged:
		return e.generation >= c.fence, contents{e.stamp(cell), max(c.fence, e.fence), max(c.replaced, e.call)}
	default:
		c.fence = max(c.fence, e.fence)
		return c.value == e.stamp(cell), c
	}
}
