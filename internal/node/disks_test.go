package node

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/disk/fakedisk"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

func (m *machine) openDisks() (open []ids.Disk) {
	for _, s := range m.Parts().Stores {
		open = append(open, s.Label().Disk)
	}
	return slices.Sorted(slices.Values(open))
}

func (m *machine) diskAt(path string) ids.Disk {
	m.t.Helper()
	label, err := store.ReadLabel(m.fs(path), path)
	check(m.t, err)
	return label.Disk
}

func (m *machine) wantBlank(path string) {
	m.t.Helper()
	if _, err := store.ReadLabel(m.fs(path), path); !errors.Is(err, store.ErrNotFormatted) {
		m.t.Fatalf("%s was formatted (%v)", path, err)
	}
}

func (m *machine) wantFault(id ids.Disk, phrase string) {
	m.t.Helper()
	time.Sleep(10 * time.Second)
	if d, ok := m.state().Disks[id]; !ok || !strings.Contains(d.Fault, phrase) || phrase == "" && d.Fault != "" {
		m.t.Fatalf("the catalog has %+v, and not the fault %q", d, phrase)
	}
}

func TestPlan(t *testing.T) {
	// Disk 1 was last at /a, and disk 2 at /b. Disk 3 was at /c, and is removed.
	known := &record{Disks: []knownDisk{{1, "/a", true, false}, {2, "/b", true, false}, {3, "/c", true, true}}}
	for _, c := range []struct{ what, found, want string }{
		{"unchanged", "a1 b2", "open a b, format, idle, missing"},
		{"swapped", "a2 b1", "open a b, format, idle, missing"},
		{"moved, with a new disk in its place", "a- b2 d1", "open b d, format a, idle, missing"},
		{"unmounted", "a1 b-", "open a, format, idle, missing 2/b"},
		{"swapped and unmounted", "a- b1", "open b, format, idle, missing 2/a"},
		{"unreadable", "a1 b!", "open a, format, idle, missing 2/b"},
		{"left out", "a1", "open a, format, idle, missing 2/b"},
		{"added", "a1 b2 d-", "open a b, format d, idle, missing"},
		{"formatted but not recorded", "a1 b2 d4", "open a b d, format, idle, missing"},
		{"removed", "a1 b2 c3", "open a b, format, idle c, missing"},
		{"removed and still broken", "a1 b2 c!", "open a b, format, idle c, missing"},
		{"replaced", "a1 b2 c-", "open a b, format c, idle, missing"},
	} {
		var bays []bay
		for word := range strings.FieldsSeq(c.found) {
			b := bay{config: store.Config{Dir: "/" + word[:1]}}
			if b.err = map[byte]error{'-': store.ErrNotFormatted, '!': store.ErrCorrupt}[word[1]]; b.err == nil {
				b.label.Disk = ids.Disk(word[1] - '0')
			}
			bays = append(bays, b)
		}
		p := makePlan(bays, known)
		list := func(bays []bay) (text string) {
			for _, b := range bays {
				text += " " + b.path()[1:]
			}
			return text
		}
		got := fmt.Sprintf("open%s, format%s, idle%s, missing", list(p.open), list(p.format), list(p.idle))
		for _, a := range p.missing {
			got += fmt.Sprintf(" %d%s", a.id, a.path)
		}
		if got != c.want {
			t.Errorf("%s: the plan is %q, not %q", c.what, got, c.want)
		}
	}
}

func TestUnmountedDiskIsReplacedOnlyOnceRemoved(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		m, device, mountPoint := w.machine("n1", "/a", "/b"), fakedisk.New(2), fakedisk.New(3)
		m.mounts["/b"] = device
		id := m.found().diskAt("/b")
		mount := func(d *fakedisk.Disk) {
			m.mounts["/b"] = d
			m.restart()
			m.restart()
		}
		mount(mountPoint)
		m.wantBlank("/b")
		m.wantFault(id, "may not be mounted")
		mount(device)
		m.wantFault(id, "")

		check(t, m.Parts().Steward.RemoveDisk(w.bounded(), id))
		mount(device)
		m.wantMember(1, 1)
		mount(mountPoint)
		m.wantMember(1, 2)
		mount(device)
		if _, back := m.state().Disks[id]; back {
			t.Fatal("the removed disk was announced again")
		}
	})
}

func TestForgottenDisksAreNotReplacedByTheDefaultOne(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		m := w.machine("n1", "/a").found()
		m.stop()
		m.use()
		wantError(t, m.tryStart(), "give --disk /state/data")
		m.wantBlank("/state/data")
		m.use("/a", "/state/data")
		m.restart()
		m.wantMember(1, 2)
	})
}

func TestDefaultDiskIsReplacedOnceRemoved(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		m := w.machine("n2").join(w.machine("n1").found())
		check(t, m.Parts().Steward.RemoveDisk(w.bounded(), m.diskAt("/state/data")))
		m.mounts["/state/data"] = fakedisk.New(2)
		m.restart()
		m.wantMember(2, 1)
	})
}

func TestDiskRemovedWhileItsNodeWasDownIsNotAnnounced(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		n1 := w.machine("n1").found()
		w.machine("n2").join(n1)
		m := w.machine("n3", "/a", "/b").join(n1)
		m.powerOff()
		check(t, n1.Parts().Steward.RemoveDisk(w.bounded(), m.diskAt("/b")))
		m.restart()
		if got := m.state().DisksOf(3); !slices.Equal(got, []ids.Disk{m.diskAt("/a")}) {
			t.Fatalf("the catalog has the disks %v", got)
		}
	})
}

func TestNodeGoesOnWithoutABrokenDisk(t *testing.T) {
	for says, spoil := range map[string]func(*machine){
		"input/output error": func(m *machine) { m.mounts["/b"].Fail(true) },
		"valid label":        func(m *machine) { m.mounts["/b"].Flip("/b/label", 20) },
		"cannot open disk":   func(m *machine) { m.mounts["/b"].Flip("/b/index", 20) },
		"--disk":             func(m *machine) { m.use("/a") },
	} {
		simulate(t, func(_ *testing.T, w *world) {
			m := w.machine("n1", "/a", "/b")
			m.mounts["/b"] = fakedisk.New(2)
			good, bad := m.found().diskAt("/a"), m.diskAt("/b")
			m.stop()
			spoil(m)
			m.restart()
			m.wantFault(bad, says)
			m.wantFault(good, "")
		})
	}
}

func TestDisksOfOthersAreRefused(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		n1, stranger := w.machine("n1", "/n1").found(), w.machine("stranger", "/stranger").found()
		m := w.machine("n2", "/own").join(n1)
		m.stop()
		m.mounts["/n1"], m.mounts["/stranger"] = n1.device, stranger.device
		for extra, says := range map[string]string{"/n1": "another node", "/stranger": "another cluster", "/own/": "same disk"} {
			m.use("/new", "/own", extra)
			wantError(t, m.tryStart(), says)
		}
		m.use("/new", "/own")
		lock, err := m.device.FS().Lock("/own/lock")
		check(t, err)
		wantError(t, m.tryStart(), "in use by another process")
		check(t, lock.Close())
		m.wantBlank("/new")

		wiped := w.machine("n3", "/own")
		wiped.mounts["/own"] = m.device
		wantError(t, wiped.tryStart(), "was wiped")
	})
}

func TestDiskTakenWhileWaitingStopsAJoin(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		n1, m := w.machine("n1", "/shared"), w.machine("n2", "/shared")
		m.mounts["/shared"] = n1.device
		m.start()
		wantError(t, m.Join(w.bounded(), n1.found().token().String()), "/shared is a disk of node 1")
		n1.wantMember(1, 1)
	})
}

// Wherever the power fails, a disk that the catalog has heard of is not replaced
// when it turns out to be unmounted, and the node ends with no disk too many.
func TestAddingADiskSurvivesAPowerCutAtEveryStep(t *testing.T) {
	for _, unmounted := range []bool{false, true} {
		atEveryCut(t, func(_ *testing.T, w *world, cut int) bool {
			m := w.machine("n1", "/a").found()
			m.stop()
			m.use("/a", "/b")
			m.device.PowerOffAt(cut)
			uncut := m.tryStart() == nil
			if uncut {
				time.Sleep(time.Second)
				uncut = len(m.file.record().Disks) == 2 && m.file.record().Disks[1].Announced
			}
			m.powerOff()
			if unmounted {
				m.mounts["/b"] = fakedisk.New(2)
				m.restart()
				if disks := m.state().Disks; len(disks) > 2 {
					m.t.Fatalf("the catalog has %v", disks)
				}
			} else {
				m.restart()
				m.wantMember(1, 2)
			}
			return uncut
		})
	}
}
