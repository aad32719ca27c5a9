// Package vmbench tests the program vmbench on real nodes, with real guests.
package vmbench

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/test/rig"
)

const (
	mib = 1 << 20
	// patience is for a whole run of emulated guests, on a busy machine.
	patience = 8 * time.Minute
	// payload is what the small guest reads as it boots, beside its kernel.
	payload = 60 * mib
)

func TestMain(m *testing.M) { rig.Main(m) }

// startLibvirt returns the URI of a libvirtd that is the test's own.
func startLibvirt(t *testing.T) string {
	t.Helper()
	rig.Need(t, "virsh", "qemu-system-x86_64", "qemu-img", "unshare")
	dir := rig.Dir(t)
	daemon := rig.Start(t, filepath.Join(rig.Root(), "scripts", "fleets-libvirt"), dir)
	uri := "qemu+unix:///session?socket=" + filepath.Join(dir, "libvirt", "libvirt-sock")
	rig.Await(t, "libvirtd", func() bool {
		if !daemon.Running() {
			t.Fatal("libvirtd did not start")
		}
		_, err := os.Stat(filepath.Join(dir, "libvirt", "libvirt-sock"))
		return err == nil && rig.Try(t, "virsh", "--connect", uri, "uri").Code == 0
	})
	return uri
}

func domains(t *testing.T, uri string) []string {
	t.Helper()
	return strings.Fields(rig.Run(t, "virsh", "--connect", uri, "list", "--all", "--name"))
}

// importGuest makes guest@v1 of the small guest.
func importGuest(t *testing.T, n *rig.Node) {
	t.Helper()
	rig.Need(t, "make", "flock")
	if out, err := exec.Command("flock", "--close", rig.Root(), "make", "-C", rig.Root(), "build/guest.raw").CombinedOutput(); err != nil {
		t.Fatalf("cannot make the guest: %v\n%s", err, out)
	}
	n.Run("volume", "import", filepath.Join(rig.Root(), "build", "guest.raw"), "guest")
	n.Run("snapshot", "create", "guest@v1")
}

// run is a vmbench process.
type run struct {
	*rig.Process
	t         *testing.T
	node      *rig.Node
	work, out string
	before    map[string][]string
	uris      []string
}

// start runs vmbench through a node, with VMs at these URIs.
func start(t *testing.T, n *rig.Node, uris []string, args ...string) *run {
	t.Helper()
	r := &run{t: t, node: n, work: rig.Dir(t), out: filepath.Join(rig.Dir(t), "out"), uris: uris}
	r.before = r.inventory()
	for _, uri := range uris {
		args = append(args, "--libvirt", uri)
	}
	r.Process = rig.Start(t, append([]string{rig.Vmbench(t), "--dir", n.Dir, args[0], "--work", r.work, "--out", r.out}, args[1:]...)...)
	return r
}

// inventory names all that a run might make or remove.
func (r *run) inventory() map[string][]string {
	r.t.Helper()
	files, err := filepath.Glob(filepath.Join(r.work, "*"))
	rig.Check(r.t, err)
	all := map[string][]string{"files": files, "volumes": nil}
	volumes, err := api.ListVolumes.Call(r.t.Context(), api.Client{Dir: r.node.Dir}, api.None{})
	rig.Check(r.t, err)
	for _, v := range volumes {
		all["volumes"] = append(all["volumes"], v.Name)
	}
	for _, uri := range r.uris {
		all[uri] = domains(r.t, uri)
	}
	return all
}

// await waits for something that must happen while the run lasts.
func (r *run) await(what string, done func() bool) {
	r.t.Helper()
	for giveUp, tick := time.Now().Add(patience), time.Tick(20*time.Millisecond); ; <-tick {
		running := r.Running()
		if done() {
			return
		}
		if !running || time.Now().After(giveUp) {
			r.t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// ends checks the exit status and the complaints, and that all is as before the run.
func (r *run) ends(code int, phrases ...string) *run {
	r.t.Helper()
	r.await("vmbench to end", func() bool { return !r.Running() })
	r.Wait().Want(r.t, code, phrases...)
	for kind, now := range r.inventory() {
		if !slices.Equal(now, r.before[kind]) {
			r.t.Errorf("%s: there were %q, and the run left %q", kind, r.before[kind], now)
		}
	}
	return r
}

func (r *run) file(name string) string {
	r.t.Helper()
	text, err := os.ReadFile(filepath.Join(r.out, name))
	rig.Check(r.t, err)
	return string(text)
}

// fleets reads result.json, which must have so many.
func (r *run) fleets(count int) []fleet {
	r.t.Helper()
	var result struct{ Fleets []fleet }
	rig.Check(r.t, json.Unmarshal([]byte(r.file("result.json")), &result))
	if len(result.Fleets) != count {
		r.t.Fatalf("there are %d fleets, not %d", len(result.Fleets), count)
	}
	return result.Fleets
}
