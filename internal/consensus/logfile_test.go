package consensus

import (
	"fmt"
	"reflect"
	"strings"
	"testing"

	"github.com/hashicorp/raft"
	"github.com/zeebo/xxh3"

	"github.com/kelpie/kelpie/internal/disk"
	"github.com/kelpie/kelpie/internal/disk/fakedisk"
)

const testLog = "/c/" + logName

// lifeOfALog returns the states that a log goes through, the empty one first.
func lifeOfALog() []contents {
	states := []contents{{}}
	step := func(edit func(*contents)) {
		c := states[len(states)-1]
		edit(&c)
		states = append(states, c)
	}
	grow := func(c *contents) {
		for range 3 {
			c.entries = append(c.entries, &raft.Log{Index: c.next(), Term: c.ballot.Term, Data: fmt.Appendf(nil, "%200d", c.next())})
		}
	}
	snapshotAt := func(p Position) *storedSnapshot {
		return &storedSnapshot{raft.SnapshotMeta{Term: p.Term, Index: p.Index}, []byte("a\ndump")}
	}
	step(func(c *contents) { c.ballot = ballot{Term: 1, VoteTerm: 1, Candidate: "2"} })
	step(grow)
	step(func(c *contents) {
		c.ballot.Term = 2
		c.dropFrom(2)
		grow(c)
	})
	step(func(c *contents) { c.setSnapshot(snapshotAt(Position{2, 3})) })
	step(grow)
	step(func(c *contents) { c.setSnapshot(snapshotAt(Position{2, 50})) })
	step(grow)
	step(func(c *contents) { c.dropFrom(53) })
	return states
}

func load(t *testing.T, device *fakedisk.Disk) (*logFile, contents) {
	t.Helper()
	f, c, err := openLogFile(device.FS(), "/c")
	if err != nil {
		t.Fatal(err)
	}
	return f, c
}

// saveUntilFailure returns how many states were saved, snapshot and all.
func saveUntilFailure(f *logFile, states []contents) int {
	for i, c := range states {
		if f.save(c) != nil || f.saved.snapshot != c.snapshot {
			return i
		}
	}
	return len(states)
}

func same(a, b contents) bool {
	sameEntries := len(a.entries)+len(b.entries) == 0 || reflect.DeepEqual(a.entries, b.entries)
	return a.ballot == b.ballot && reflect.DeepEqual(a.snapshot, b.snapshot) && sameEntries
}

func TestPowerCutLeavesTheLastSaveOrTheOneUnderWay(t *testing.T) {
	states := lifeOfALog()
	for nth, saved := 1, 0; saved < len(states); nth++ {
		for seed := range uint64(20) {
			device := fakedisk.New(seed)
			f, _ := load(t, device)
			device.PowerOffAt(nth)
			saved = saveUntilFailure(f, states)
			device.PowerOff()
			_, got := load(t, device)
			if !same(got, states[max(saved-1, 0)]) && (saved == len(states) || !same(got, states[saved])) {
				t.Fatalf("a cut at write %d, after %d saves, left %+v", nth, saved, got)
			}
		}
	}
}

func TestF19EveryFlippedBitAndEveryCutIsNoticedOrHarmless(t *testing.T) {
	states, device := lifeOfALog(), fakedisk.New(1)
	f, _ := load(t, device)
	saveUntilFailure(f, states)
	whole, err := disk.ReadFile(device.FS(), testLog)
	if err != nil {
		t.Fatal(err)
	}
	whole = whole[:f.end]
	for off := range whole {
		if off%headerPage > headerSize && off < recordsStart {
			continue
		}
		flipped := append([]byte(nil), whole...)
		flipped[off] ^= 1 << (off % 8)
		for how, data := range map[string][]byte{"flip": flipped, "cut": whole[:off]} {
			if err := disk.WriteFile(device.FS(), testLog, data); err != nil {
				t.Fatal(err)
			}
			_, got := load(t, device)
			if got.ballot.Rejoining == "" && !same(got, states[len(states)-1]) {
				t.Fatalf("a %s at byte %d went unnoticed", how, off)
			}
		}
	}
}

func TestLogGoesOnInItsReserveWhenThereIsNoRoomToCompact(t *testing.T) {
	states, device := lifeOfALog()[:6], fakedisk.New(1)
	f, _ := load(t, device)
	saveUntilFailure(f, states[:3])
	device.SetCapacity(0)
	for _, c := range states[3:] {
		if err := f.save(c); err != nil {
			t.Fatal(err)
		}
	}
	device.PowerOff()
	want := states[5]
	want.snapshot = nil
	if _, got := load(t, device); !same(got, want) {
		t.Errorf("it holds %+v", got)
	}
}

func TestLogOfANewerFormatIsRefused(t *testing.T) {
	header := le.AppendUint32([]byte(logMagic), logFormat+1)
	header = le.AppendUint64(header, recordsStart)
	header = le.AppendUint64(header, xxh3.Hash(header))
	fs := fakedisk.New(1).FS()
	if err := disk.WriteFile(fs, "/"+logName, header); err != nil {
		t.Fatal(err)
	}
	if _, err := OpenStorageOn(fs, "/"); err == nil || !strings.Contains(err.Error(), "format 3") {
		t.Errorf("opening it gave %v", err)
	}
}

// What is left of a lone node's log is all that a recovery has to start from.
func TestPowerCutAsADamagedLogIsSetAsideKeepsWhatWasSalvaged(t *testing.T) {
	for nth, saved := 1, false; !saved; nth++ {
		for seed := range uint64(20) {
			device := fakedisk.New(seed)
			f, _ := load(t, device)
			saveUntilFailure(f, lifeOfALog()[:3])
			device.Flip(testLog, f.end-1)
			f, salvaged := load(t, device)
			device.PowerOffAt(nth)
			saved = f.save(salvaged) == nil
			device.PowerOff()
			if _, got := load(t, device); len(got.entries) != 2 || got.ballot.Rejoining == "" {
				t.Fatalf("a cut at write %d left %+v", nth, got)
			}
		}
	}
}
