package faults

import (
	"fmt"
	"slices"
	"sync"
	"testing"

	"github.com/kelpie/kelpie/test/rig"
)

// ledger knows what each sector of a volume may hold.
type ledger struct {
	volume int

	mu   sync.Mutex
	last stamp
	// sectors has, for each, the last change known to have landed, and then
	// those sent since that have had no answer.
	sectors  [][]stamp
	readings map[*reading]bool
}

// reading is a read in flight, with what each of its sectors may turn out to hold.
type reading struct {
	span
	allowed [][]stamp
}

func newLedger(volume, sectors int) *ledger {
	return &ledger{volume: volume, sectors: slices.Repeat([][]stamp{{0}}, sectors), readings: map[*reading]bool{}}
}

// send records a change that is about to be sent.
func (l *ledger) send(at span, trim bool) stamp {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.last++
	s := l.last
	if trim {
		s = -s
	}
	// The lists are shared, so each is replaced and never changed.
	for i := at.first; i < at.end(); i++ {
		l.sectors[i] = append(slices.Clip(l.sectors[i]), s)
	}
	for r := range l.readings {
		for i := max(at.first, r.first); i < min(at.end(), r.end()); i++ {
			r.allowed[i-r.first] = append(slices.Clip(r.allowed[i-r.first]), s)
		}
	}
	return s
}

// data returns what a write puts in its sectors.
func (l *ledger) data(at span, s stamp) []byte {
	p := make([]byte, at.length())
	for i := range at.count {
		label{l.volume, at.first + i, s}.fill(p[i*sectorSize:])
	}
	return p
}

func (l *ledger) acknowledge(at span, s stamp) {
	l.mu.Lock()
	defer l.mu.Unlock()
	only := []stamp{s}
	for i := at.first; i < at.end(); i++ {
		l.sectors[i] = only
	}
}

// doubts returns the runs of sectors whose changes had no answer.
func (l *ledger) doubts() (runs []span) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for i, stamps := range l.sectors {
		switch last := len(runs) - 1; {
		case len(stamps) == 1:
		case last >= 0 && runs[last].end() == i:
			runs[last].count++
		default:
			runs = append(runs, span{i, 1})
		}
	}
	return runs
}

// check judges what read returns. No later read may return anything older. If
// this one is final, no change to the span can still land, so none may return
// anything newer either.
func (l *ledger) check(at span, final bool, read func([]byte) error) error {
	l.mu.Lock()
	r := &reading{at, slices.Clone(l.sectors[at.first:at.end()])}
	l.readings[r] = true
	l.mu.Unlock()

	p := make([]byte, at.length())
	err := read(p)

	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.readings, r)
	for i := 0; i < at.count && err == nil; i++ {
		err = l.judge(at.first+i, p[i*sectorSize:][:sectorSize], r.allowed[i], final)
	}
	return err
}

func (l *ledger) judge(sector int, data []byte, allowed []stamp, final bool) error {
	found, err := stampOf(data, l.volume, sector)
	if err != nil {
		return err
	}
	if final {
		allowed = l.sectors[sector] // Another reader may have ruled some out meanwhile.
	}
	i := slices.IndexFunc(allowed, func(s stamp) bool { return s == found || s.isZeros() && found.isZeros() })
	if i < 0 {
		return fmt.Errorf("sector %d holds change %d, not one of %v; the last sent is %d", sector, found, allowed, l.last)
	}
	if final {
		l.sectors[sector] = allowed[i : i+1]
	} else if j := slices.Index(l.sectors[sector], allowed[i]); j > 0 {
		l.sectors[sector] = l.sectors[sector][j:]
	}
	return nil
}

func TestLedgerRefusesWhatAVolumeMustNotReturn(t *testing.T) {
	l, at := newLedger(1, 8), span{2, 1}
	read := func(final bool, data []byte) error {
		return l.check(at, final, func(p []byte) error { copy(p, data); return nil })
	}
	refuse := func(what string, data []byte) {
		t.Helper()
		if read(false, data) == nil {
			t.Errorf("%s passed", what)
		}
	}
	first := l.send(at, false)
	l.acknowledge(at, first)
	refuse("a lost write", nil)
	refuse("a torn sector", l.data(at, first)[:sectorSize/2])
	refuse("another sector's data", l.data(span{3, 1}, first))

	second := l.send(at, false)
	rig.Check(t, read(false, l.data(at, first)))
	rig.Check(t, read(false, l.data(at, second)))
	refuse("old data after new", l.data(at, first))

	l.send(at, true)
	rig.Check(t, read(true, l.data(at, second)))
	refuse("a trim that landed late", nil)
}
