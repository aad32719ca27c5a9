package schedule

import (
	"slices"
	"testing"

	"github.com/kelpie/kelpie/internal/ids"
)

// inTurn returns a register to which some events happened one after another.
func inTurn(events ...event) (r register) {
	for i, e := range slices.Clone(events) {
		e.cells, e.call, e.end = run{0, 1}, tick(4*i+2), tick(4*i+4)
		r.events = append(r.events, &e)
	}
	return r
}

func TestRegisterHoldsHistoriesToThePromises(t *testing.T) {
	under := func(generation ids.Generation, k kind, s stamp) event {
		return event{kind: k, stamps: []stamp{s}, fence: generation, generation: generation}
	}
	wrote, gaveUp := under(1, acknowledged, 1), under(1, unanswered, 2)
	for name, c := range map[string]struct {
		history register
		legal   bool
	}{
		"an acknowledged write is read":         {inTurn(wrote, under(1, read, 1)), true},
		"an acknowledged write is lost":         {inTurn(wrote, under(1, read, 0)), false},
		"one copy lacks it":                     {inTurn(wrote, under(0, glimpsed, 0)), false},
		"bytes come from nowhere":               {inTurn(wrote, under(1, read, garbled)), false},
		"an unanswered write lands late":        {inTurn(wrote, gaveUp, under(1, read, 1), under(1, read, 2)), true},
		"it lands after its generation":         {inTurn(wrote, gaveUp, under(2, read, 1), under(2, read, 2)), false},
		"it lands after a later write":          {inTurn(gaveUp, wrote, under(1, read, 2)), false},
		"it is read, and then undone":           {inTurn(wrote, gaveUp, under(1, read, 2), under(2, read, 1)), false},
		"it is on one copy, and then undone":    {inTurn(wrote, gaveUp, under(0, glimpsed, 2), under(2, read, 1)), true},
		"a displaced writer follows the second": {inTurn(under(2, acknowledged, 3), wrote), false},
	} {
		if err := c.history.check(); (err == nil) != c.legal {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
