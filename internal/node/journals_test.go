package node

import (
	"testing"

	"github.com/kelpie/kelpie/internal/disk"
)

func (m *machine) journalOf(path string) string { return "/journal." + m.diskAt(path).String() }

func (m *machine) copyFile(from, to string) {
	m.t.Helper()
	data, err := disk.ReadFile(m.device.FS(), from)
	check(m.t, err)
	check(m.t, disk.WriteFile(m.device.FS(), to, data))
}

func (m *machine) wantFile(path string) {
	m.t.Helper()
	f, err := m.device.FS().Open(path, 0)
	check(m.t, err)
	check(m.t, f.Close())
}

func TestJournalDirectoryIsRemembered(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		m := w.machine("n1", "/a")
		m.config.JournalDir = "/fast"
		m.start().stop()
		m.config.JournalDir = ""
		m.found().powerOff()
		m.use("/a", "/b")
		m.restart()
		m.wantMember(1, 2)
		m.wantFile("/fast" + m.journalOf("/a"))
		m.wantFile("/fast" + m.journalOf("/b"))

		// As if its device were not mounted: no other journal is made.
		m.stop()
		journal := "/fast" + m.journalOf("/b")
		check(t, m.device.FS().Rename(journal, "/fast/away"))
		m.restart()
		m.wantFault(m.diskAt("/b"), "its journal is missing")
		check(t, m.device.FS().Rename("/fast/away", journal))
		m.restart()
		m.wantMember(1, 2)
	})
}

func TestJournalMayBeMovedButNotCopied(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		m := w.machine("n1", "/a")
		journal := m.found().journalOf("/a")
		m.stop()
		m.use("/a", "/b")
		m.config.JournalDir = "/fast"
		wantError(t, m.tryStart(), "has its journal in /a, not in /fast")
		check(t, m.device.FS().MkdirAll("/fast"))
		m.copyFile("/a"+journal, "/fast"+journal)
		wantError(t, m.tryStart(), "in each of /fast and /a")
		m.wantBlank("/b")

		m.use("/a")
		check(t, m.device.FS().Remove("/a"+journal))
		m.restart()
		m.wantMember(1, 1)

		m.stop()
		m.config.JournalDir = ""
		m.copyFile("/fast"+journal, "/a"+journal)
		wantError(t, m.tryStart(), "in each of /fast and /a")
		check(t, m.device.FS().Remove("/fast"+journal))
		m.use("/a", "/b")
		m.restart()
		m.wantMember(1, 2)
		m.wantFile("/b" + m.journalOf("/b"))
	})
}
