package guest

import (
	"path/filepath"
	"regexp"
	"testing"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/test/rig"
)

func TestLiveMigrationUnderWrites(t *testing.T) {
	t.Parallel()
	c := clusterWithGuest(t)
	n1, n2 := c.Nodes[0], c.Nodes[1]
	// Each host has its own node's socket at the same path.
	there, here := newHost(t, n2.Dir, n1.Dir), newHost(t)
	n1.Flags = []string{"--libvirt", here.uri()}
	guest := here.boot(n1, system)
	guest.run("cat /payload >/dev/null") // With this in memory, a crawl would take minutes.
	copier := guest.repeat(copyBlock)
	copier.await(5)

	migration := guest.crawlTo(there)
	copier.await(5)
	checkClients(t, n1, "n1", 2)
	n1.Try("volume", "resize", system, "+1M", "--libvirt", here.uri()).Want(t, 1, "being migrated")
	guest.cancel(migration)
	copier.await(5)
	checkClients(t, n1, "n1", 1)

	// If its node restarts meanwhile, the domain is libvirt's until the migration has ended.
	witness := here.blank(n1, "witness")
	migration = guest.crawlTo(there)
	n1.Stop()
	guest.await(faulted)
	witness.trip()
	n1.Start()
	witness.awaitRead()
	checkLeftAlone(t, n1, map[*vm]string{guest: faulted})
	guest.cancel(migration)
	copier.await(5)

	guest.moveTo(there)
	copier.await(10)
	checkClients(t, n1, "n2", 1)
	rig.Contains(t, n1.Run("volume", "resize", system, "+1M", "--libvirt", here.uri()), "on node n2", "run this on its host: kelpie volume resize system")
	guest.moveTo(here)
	copier.await(10)
	checkClients(t, n1, "n1", 1)

	copier.stop()
	guest.run(dropCaches, "head -c $(stat -c %s /copy) /payload | cmp - /copy")
	guest.checkKernelLog()
	guest.shutDown()
	checkUnmounted(t, extractRoot(t, c.Nodes[2], system))
}

// migration returns a command whose stream takes a socket, and so no port.
func (v *vm) migration(to *host, flags ...string) []string {
	return append(v.host.virsh("migrate", v.name, to.uri(), "--live", "--persistent", "--undefinesource",
		"--migrateuri", "unix://"+filepath.Join(to.dir, "migration")), flags...)
}

func (v *vm) moveTo(to *host) {
	v.t.Helper()
	rig.Run(v.t, v.migration(to, "--bandwidth", "10000")...)
	v.host = to
	v.follow()
}

// crawlTo returns once a migration is under way that is too slow to end.
func (v *vm) crawlTo(to *host) *rig.Process {
	v.t.Helper()
	p := rig.Start(v.t, v.migration(to, "--bandwidth", "1")...)
	await(v.t, "the migration to begin", func() bool {
		if !p.Running() {
			v.t.Fatal("the migration ended")
		}
		return regexp.MustCompile(`Memory processed: +[1-9]`).MatchString(v.virsh("domjobinfo"))
	})
	unused, err := v.serial.Accept()
	rig.Check(v.t, err)
	v.t.Cleanup(func() { _ = unused.Close() })
	return p
}

func (v *vm) cancel(migration *rig.Process) {
	v.t.Helper()
	v.virsh("domjobabort")
	migration.Wait().Want(v.t, 1, "canceled by client")
}

// checkClients waits until that many clients have the system volume, and it is
// written through that node.
func checkClients(t *testing.T, n *rig.Node, writer string, clients int) {
	t.Helper()
	rig.Await(t, "a writer on "+writer, func() bool {
		v := rig.JSON[api.VolumeInfo](n, "volume", "info", system)
		return v.Writer != nil && v.Writer.Node == writer && len(v.Clients) == clients
	})
}
