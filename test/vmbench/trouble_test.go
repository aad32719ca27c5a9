package vmbench

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/kelpie/kelpie/test/rig"
)

// What a boot sector does last, in real mode.
var (
	hang     = []byte{0xf4, 0xeb, 0xfd}                                              // hlt, for ever.
	powerOff = slices.Concat([]byte{0xba, 0x04, 0x06, 0xb8, 0x00, 0x20, 0xef}, hang) // out 0x604, 0x2000: ACPI's S5.
)

// makeImage makes name@v1, a disk that prints words on the serial port and then does last.
func makeImage(n *rig.Node, name, words string, last []byte) {
	const wordsAt = 0x40
	sector := make([]byte, 512)
	copy(sector, slices.Concat([]byte{
		0x31, 0xc0, 0x8e, 0xd8, // xor ax, ax; mov ds, ax
		0xbe, wordsAt, 0x7c, // mov si, words
		0xb9, byte(len(words)), 0, // mov cx, their length
		0xba, 0xf8, 0x03, // mov dx, the serial port
		0xfc, 0xf3, 0x6e, // cld; rep outsb
	}, last))
	copy(sector[wordsAt:], words)
	copy(sector[510:], "\x55\xaa")
	n.Run("volume", "create", name, "8M")
	n.Write(name, 0, sector)
	n.Run("snapshot", "create", name+"@v1")
}

// Each run here must leave a volume and a domain whose names are much like its own.
func TestTrouble(t *testing.T) {
	t.Parallel() // It mostly waits.
	n, uris := rig.NewCluster(t, 3).Any(), []string{startLibvirt(t)}
	makeImage(n, "hangs", "waiting", hang)
	makeImage(n, "quits", "\x1b[31m<b>no kernel</b>\r\n", powerOff)
	n.Run("volume", "clone", "hangs@v1", "vmbench-bystander-1-1")
	bystander := filepath.Join(rig.Dir(t), "bystander.xml")
	rig.Check(t, os.WriteFile(bystander, []byte(`<domain type='qemu'><name>vmbench-bystander-1-1</name>
		<memory unit='MiB'>16</memory><os><type>hvm</type></os></domain>`), 0o644))
	rig.Run(t, "virsh", "--connect", uris[0], "define", bystander)

	for name, test := range map[string]func(*testing.T, *rig.Node, []string){
		"a VM that quits is reported with its console": reportQuitter,
		"a VM that hangs fails when its time is up":    reportHanger,
		"a signal leaves nothing":                      interrupt,
		"what cannot work is refused beforehand":       refuse,
		"interfere holds a neighbour to its share":     interfere,
	} {
		t.Run(name, func(t *testing.T) { test(t, n, uris) })
	}
	t.Run("kill -9 leaves no domain", func(t *testing.T) {
		r := start(t, n, uris, "boot", "--image", "hangs@v1", "--vms", "1")
		r.await("the domain", func() bool { return len(domains(t, uris[0])) == 2 })
		r.Kill()
		rig.Await(t, "the domain to go", func() bool { return slices.Equal(domains(t, uris[0]), r.before[uris[0]]) })
	})
}

func reportQuitter(t *testing.T, n *rig.Node, uris []string) {
	r := start(t, n, uris, "boot", "--image", "quits@v1", "--vms", "1").ends(1, "1 VM failed", "powered off before it was ready", "| <b>no kernel</b>")
	if f := r.fleets(1)[0]; f.Failed != 1 || f.Boot.Max != 0 || f.Machines[0].Console != "<b>no kernel</b>" {
		t.Errorf("the fleet is %+v", f)
	}
	rig.Contains(t, r.file("report.html"), "1 failed", "&lt;b&gt;no kernel&lt;/b&gt;")
	start(t, n, uris, "replay", "--image", "quits@v1").ends(1, "cannot record a boot", "| <b>no kernel</b>")
}

func reportHanger(t *testing.T, n *rig.Node, uris []string) {
	r := start(t, n, uris, "boot", "--image", "hangs@v1", "--vms", "1", "--timeout", "300ms", "--repeat", "2").ends(1, "it had sent no ping after 300ms")
	if f := r.fleets(2)[1]; f.Failed != 1 || f.Repeat != 2 {
		t.Errorf("the fleet is %+v", f)
	}
}

func interrupt(t *testing.T, n *rig.Node, uris []string) {
	for command, signal := range map[string]syscall.Signal{
		"boot --cold":           syscall.SIGINT,
		"boot --backends qcow2": syscall.SIGTERM,
		"replay":                syscall.SIGINT,
	} {
		r := start(t, n, uris, append(strings.Fields(command), "--image", "hangs@v1", "--vms", "1")...)
		r.await("a domain", func() bool { return len(domains(t, uris[0])) > 1 })
		r.Signal(signal)
		r.ends(1, "interrupted")
	}
}

func refuse(t *testing.T, n *rig.Node, uris []string) {
	for args, complaint := range map[string]string{
		"boot --image hangs@v1 --vms 1,4000 --memory 1T": "Lower --vms or --memory",
		"boot --image hangs@v2":                          "there is no snapshot",
		"io --image hangs@v1 --size 9M":                  "Lower --size",
		"replay --image hangs@v1 --trace /dev/null":      "cannot play /dev/null",
	} {
		r := start(t, n, uris, strings.Fields(args)...).ends(1, complaint)
		if _, err := os.Stat(r.out); err == nil {
			t.Errorf("%s left a folder for results", args)
		}
	}
	// This error comes when the clones have been made.
	start(t, n, nil, "interfere", "--socket", filepath.Join(rig.Dir(t), "none")).ends(1, "cannot open")
}

func interfere(t *testing.T, n *rig.Node, _ []string) {
	r := start(t, n, nil, "interfere", "--size", "4M", "--block-size", "16K", "--writes", "0", "--time", "500ms", "--limit-bandwidth", "10%").ends(0)
	i := r.fleets(1)[0].Interference
	if i.Alone.IOPS <= 0 || i.Pressure != (i.Alone.IOPS-i.Shared.IOPS)/i.Alone.IOPS || i.Limit != float64(int64(i.Own.Bytes)/10) {
		t.Errorf("it found %+v", i)
	}
	// A busy machine only slows the neighbour, and a burst is worth far less than this.
	if i.Neighbours.Bytes > 4*i.Limit {
		t.Errorf("the neighbour read %.0f bytes a second, with a limit of %.0f", i.Neighbours.Bytes, i.Limit)
	}
	rig.Contains(t, r.file("report.html"), "Pressure")
}
