package e2e

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/test/rig"
)

// desk is a node and a directory to keep images in.
type desk struct {
	*rig.Node
	t   *testing.T
	dir string
}

func newDesk(t *testing.T, n *rig.Node) desk {
	rig.Need(t, "qemu-img", "qemu-nbd", "gzip", "xz", "zstd")
	return desk{n, t, rig.Dir(t)}
}

// argv returns the command line of a script. It runs in the directory, and there
// kelpie asks the node.
func (d desk) argv(script string, args ...string) []string {
	return slices.Concat([]string{
		"env", "-C", d.dir, "KELPIE_DIR=" + d.Dir, "TMPDIR=" + d.dir, "PATH=" + filepath.Dir(rig.Binary(d.t)) + ":" + os.Getenv("PATH"),
		"bash", "-e", "-c", script, "bash",
	}, args)
}

func (d desk) sh(script string, args ...string) string {
	d.t.Helper()
	return rig.Run(d.t, d.argv("set -o pipefail; "+script, args...)...)
}

// fails runs a script whose last command must exit with 1, and say each phrase.
func (d desk) fails(script string, phrases ...string) {
	d.t.Helper()
	rig.Try(d.t, d.argv(script)...).Want(d.t, 1, phrases...)
}

func (d desk) put(name string, data []byte) {
	d.t.Helper()
	rig.Check(d.t, os.WriteFile(filepath.Join(d.dir, name), data, 0o600))
}

func (d desk) get(name string) []byte {
	d.t.Helper()
	data, err := os.ReadFile(filepath.Join(d.dir, name))
	rig.Check(d.t, err)
	return data
}

func (d desk) info(name string) api.VolumeInfo {
	d.t.Helper()
	return rig.JSON[api.VolumeInfo](d.Node, "volume", "info", name)
}

// holds checks an export's size and every byte, over NBD.
func (d desk) holds(export string, want []byte) {
	d.t.Helper()
	client := d.Open(export)
	if size := client.Export().Size; size != int64(len(want)) {
		d.t.Fatalf("%s has %d bytes, not %d", export, size, len(want))
	}
	rig.Check(d.t, client.Close())
	d.Verify(export, 0, want)
}

// leaves checks the names in the directory, hidden ones too.
func (d desk) leaves(names string) {
	d.t.Helper()
	if got := strings.Join(strings.Fields(d.sh("LC_ALL=C ls -A")), " "); got != names {
		d.t.Fatalf("the directory has %q, not %q", got, names)
	}
}

// guestData is how much of guestDisk is not zeros, in whole blocks.
const guestData = 3*guestRun + 4096

const guestRun = 128 << 10

// guestDisk has data at both ends and across the edge of an object, and one lone byte.
func guestDisk() []byte {
	disk := make([]byte, 12*mib)
	for i, off := range []int{0, 4*mib - 8192, len(disk) - guestRun} {
		copy(disk[off:], append(rig.Pattern(byte(i), guestRun/2), bytes.Repeat([]byte("disk"), guestRun/8)...))
	}
	disk[6*mib+77] = 1
	return disk
}

func TestExport(t *testing.T) {
	t.Parallel()
	d, disk := newDesk(t, rig.NewCluster(t, 1).Any()), guestDisk()
	d.put("want", disk)
	d.sh("kelpie volume import want a --copies 1; kelpie snapshot create a@s")

	d.sh(`kelpie volume export a raw; cmp raw want; kelpie volume export a@s - | cmp - want; kelpie volume export a /dev/stdout | cmp - want`)
	if used := rig.Allocated(t, filepath.Join(d.dir, "raw")); used > 2*guestData {
		t.Errorf("the image takes %d bytes for %d of data", used, guestData)
	}
	for format, driver := range map[string]string{"qcow2": "qcow2", "vmdk": "vmdk", "vdi": "vdi", "vhd": "vpc", "vhdx": "vhdx"} {
		d.sh(`kelpie volume export a@s --format "$1" -- "$3"; qemu-img compare -f "$2" -F raw "./$3" want; rm "./$3"`, format, driver, "-nbd:a,b=c d")
	}
	d.sh("kelpie volume export a - --format qcow2 | cat > piped; qemu-img compare -f qcow2 -F raw piped want; rm piped")

	d.sh("echo precious > raw; chmod 640 raw; ln -s raw link")
	rig.Try(t, d.argv("kelpie volume export a link")...).Want(t, 2, "--yes")
	d.fails("kelpie volume export a@none raw --yes", "no snapshot")
	d.fails("ulimit -f 1024; kelpie volume export a raw --yes", "too large")
	d.fails("kelpie volume export a /dev/full", "no space")
	d.sh("grep -q precious raw; kelpie volume export a link --yes; cmp raw want; test -L link; test $(stat -c %a raw) = 640")
	d.leaves("link raw want")

	writer := d.Open("a")
	rig.Check(t, writer.Write(t.Context(), []byte("new"), 0))
	d.fails("kelpie volume export a live", "being written", "kelpie snapshot create a@")
	d.sh("kelpie volume export a@s - | cmp - want")
	rig.Check(t, writer.Close())

	// The pipe holds the export back while a writer comes and goes.
	d.Write("a", 0, rig.Pattern(1, len(disk)))
	d.fails(`set -o pipefail; kelpie volume export a - | { head -c 1; qemu-io -f raw -c 'write 0 512' '`+d.URI("a")+`'; cat; } > /dev/null`,
		"a mix of moments", "kelpie snapshot create a@")
	d.leaves("link raw want")
}
