package volume

import (
	"os/exec"
	"testing"
)

// qemuOf returns a visitor whose process looks like a domain's QEMU.
func qemuOf(t *testing.T, domainUUID, export string) visitor {
	t.Helper()
	process := exec.Command("sh", "-c", "echo; read -r line", "-uuid", domainUUID)
	in, _ := process.StdinPipe()
	out, _ := process.StdoutPipe()
	if err := process.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		in.Close()
		_ = process.Wait() // It fails to read its line.
	})
	if _, err := out.Read(make([]byte, 1)); err != nil {
		t.Fatal(err)
	}
	return visitor{processClient(process.Process.Pid).ID, export}
}

func TestOnlyTheDiskThatIsAttachedAnewIsForgotten(t *testing.T) {
	detached := qemuOf(t, "one", "db")
	connections := map[visitor]int{detached: 0, {detached.Client, "web"}: 0, qemuOf(t, "two", "db"): 0, qemuOf(t, "one", "db"): 1}
	b := &guestbook{visits: map[visitor]*visit{}}
	for who, n := range connections {
		b.visits[who] = &visit{visitor: who, connections: n}
	}
	b.forget("db", "one")
	if b.away(detached) || len(b.visits) != len(connections)-1 {
		t.Errorf("%d visits of %d are left, and the detached disk's is %v", len(b.visits), len(connections), b.visits[detached])
	}
}
