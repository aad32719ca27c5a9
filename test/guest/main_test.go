// Package guest tests real nodes with real Linux guests. Each test has a libvirt of its own.
package guest

import (
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/kelpie/kelpie/test/rig"
)

const (
	// patience bounds a wait for a guest or for a copy of its disk. An emulated
	// boot on a busy machine takes longer than the rig's own waits allow.
	patience = 5 * time.Minute
	// system is the volume that a guest boots from.
	system = "system"
	// rootOffsetMiB is where an image's root file system begins.
	rootOffsetMiB = "64"
)

func TestMain(m *testing.M) {
	_ = os.Setenv("LC_ALL", "C")
	rig.Main(m)
}

// image returns the path of build/NAME.raw, which make builds if it is stale.
func image(t *testing.T, name string) string {
	t.Helper()
	rig.Need(t, "make", "flock", "qemu-img")
	target := filepath.Join("build", name+".raw")
	out, err := exec.Command("flock", "--close", rig.Root(), "make", "-C", rig.Root(), target).CombinedOutput()
	if err != nil {
		t.Fatalf("cannot make %s: %v\n%s", target, err, out)
	}
	return filepath.Join(rig.Root(), target)
}

// install copies an image to a new system volume, of three copies unless flags say otherwise.
func install(t *testing.T, n *rig.Node, image string, flags ...string) {
	t.Helper()
	info, err := os.Stat(image)
	rig.Check(t, err)
	n.Run(append([]string{"volume", "create", system, strconv.FormatInt(info.Size(), 10)}, flags...)...)
	convert(t, "-n", image, n.URI(system))
}

// extract copies a volume to a file, through a node, and returns its path.
func extract(t *testing.T, n *rig.Node, volume string) string {
	t.Helper()
	path := filepath.Join(rig.Dir(t), volume+".raw")
	convert(t, n.URI(volume), path)
	return path
}

// extractRoot is extract for an image's root file system. e2fsck takes an offset
// too, but forgets it when it has replayed a journal.
func extractRoot(t *testing.T, n *rig.Node, export string) string {
	t.Helper()
	whole := extract(t, n, export)
	rig.Run(t, "dd", "if="+whole, "of="+whole+".root", "bs=1M", "skip="+rootOffsetMiB, "conv=sparse")
	return whole + ".root"
}

func convert(t *testing.T, args ...string) {
	t.Helper()
	p := rig.Start(t, append([]string{"qemu-img", "convert", "-f", "raw", "-O", "raw"}, args...)...)
	await(t, p.String(), func() bool { return !p.Running() })
	p.Wait().Want(t, 0)
}

// checkUnmounted fails the test unless a file system is sound and was unmounted.
// e2fsck alone would pass one whose journal has yet to be replayed.
func checkUnmounted(t *testing.T, fileSystem string) {
	t.Helper()
	if out := rig.Run(t, "/sbin/e2fsck", "-fn", fileSystem); strings.Contains(out, "skipping journal recovery") {
		t.Fatalf("the file system was not unmounted:\n%s", out)
	}
}

// checkInterrupted fails the test unless a file system was left mounted, and
// replaying its journal is all that it needs.
func checkInterrupted(t *testing.T, fileSystem string) {
	t.Helper()
	rig.Contains(t, rig.Run(t, "/sbin/e2fsck", "-p", "-E", "journal_only", fileSystem), "recovering journal")
	checkUnmounted(t, fileSystem)
}

// await is rig.Await with the patience that a guest needs.
func await(t *testing.T, what string, done func() bool) {
	t.Helper()
	deadline, tick := time.After(patience), time.Tick(50*time.Millisecond)
	for !done() {
		select {
		case <-tick:
		case <-deadline:
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}
