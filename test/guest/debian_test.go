//go:build debian

package guest

import (
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/kelpie/kelpie/test/rig"
)

const (
	// scribe writes files for ever, and announces each once it is synced. Beside
	// them it keeps rewriting one that it never syncs.
	scribe = `mkdir /files; cd /files; i=0; while :; do i=$((i + 1)); ` +
		`head -c 1M /dev/urandom >unsynced; head -c $((i % 50 * 20011 + 1)) /dev/urandom >$i; ` +
		`sum=$(sha256sum $i); sync $i .; echo "synced $sum"; done`
	announcement = `synced ([0-9a-f]{64}  \d+)\n`
	// filesBeforeCrash come to about 50 MB.
	filesBeforeCrash = 100
)

// This takes minutes, so only make test-debian runs it.
func TestDebianKeepsSyncedFilesWhenEverythingIsKilled(t *testing.T) {
	lap := stopwatch(t)
	path := image(t, "debian")
	lap("made the image")
	c := rig.NewCluster(t, 3, func(n *rig.Node) { n.DiskSize = "4G" })
	lap("started three nodes")
	install(t, c.Nodes[0], path)
	lap("copied Debian in")
	h := newHost(t)
	guest := h.logIn(c.Nodes[0])
	lap("logged in through n1")

	guest.send(scribe)
	for range filesBeforeCrash {
		guest.expect(announcement)
	}
	c.KillAll()
	guest.kill()
	// What the guest announced is the record, since no volume could have lost it.
	synced := regexp.MustCompile(announcement).FindAllStringSubmatch(string(guest.text), -1)
	lap("wrote files, and killed everything")

	c.StartAll()
	lap("restarted the nodes")
	// The guest would mend its root as it boots, and so hide any damage.
	checkInterrupted(t, extractRoot(t, c.Nodes[2], system))
	lap("checked the crashed file system through n3")

	guest = h.logIn(c.Nodes[1])
	lap("logged in through n2")
	sums := guest.run("cd /files", "sha256sum [0-9]*") + "\n"
	for _, file := range synced {
		if !strings.Contains(sums, file[1]+"\n") {
			t.Errorf("this synced file is lost or changed: %s", file[1])
		}
	}
	guest.checkKernelLog()
	lap(fmt.Sprintf("checked %d synced files", len(synced)))
	guest.shutDown()
	checkUnmounted(t, extractRoot(t, c.Nodes[0], system))
	c.AwaitHealthy()
	lap("shut down, and checked the file system through n1")
}

// logIn boots Debian through a node, and returns once it takes commands.
func (h *host) logIn(n *rig.Node) *vm {
	h.t.Helper()
	v := h.powerOn(n, system)
	v.expect("kelpie login: ")
	v.send("root")
	v.expect("root@kelpie:~# ")
	v.send(commandLoop)
	v.awaitCommandLoop()
	return v
}

// stopwatch returns a function that logs a step, with the time since the last.
func stopwatch(t *testing.T) func(step string) {
	last := time.Now()
	return func(step string) {
		t.Helper()
		t.Logf("%5.1f s  %s", time.Since(last).Seconds(), step)
		last = time.Now()
	}
}
