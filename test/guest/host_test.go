package guest

import (
	"crypto/rand"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/kelpie/kelpie/test/rig"
)

// hostScript is the first process of a host's namespaces, so every QEMU ends with
// it. libvirtd is made to think that it is not root, and so keeps all its files in $0.
const hostScript = `set -e; cd "$0"; hostname "${0##*/}"
[ $# = 0 ] || mount --bind "$1" "$2"
export HOME=$0 XDG_RUNTIME_DIR=$0 XDG_CONFIG_HOME=$0/etc XDG_CACHE_HOME=$0/var PATH=$PATH:/usr/sbin
while :; do
	[ ! -e wanted ] || unshare --map-user=65534 --map-group=65534 libvirtd || :
	sleep 0.1
done`

// host is a libvirtd of the test's own, which it may stop and configure.
type host struct {
	t   *testing.T
	dir string
}

// newHost starts a host, and has virsh and kelpie use it. Given two directories,
// it sees the first in place of the second.
func newHost(t *testing.T, bind ...string) *host {
	t.Helper()
	rig.Need(t, "unshare", "virsh", "qemu-system-x86_64")
	h := &host{t, rig.Dir(t)}
	settings := filepath.Join(h.dir, "etc", "libvirt")
	rig.Check(t, os.MkdirAll(settings, 0o755))
	uuid := make([]byte, 16)
	rand.Read(uuid)
	share(t, filepath.Join(settings, "libvirtd.conf"), fmt.Sprintf("host_uuid = \"%x\"\n", uuid))
	share(t, filepath.Join(settings, "qemu.conf"), fmt.Sprintf("stdio_handler = \"file\"\nnbd_tls_x509_cert_dir = %q\n", h.certificates()))
	rig.Check(t, os.Mkdir(h.certificates(), 0o700))
	p := rig.Start(t, append([]string{"unshare", "--map-root-user", "--mount", "--uts", "--pid", "--kill-child", "--mount-proc",
		"sh", "-c", hostScript, h.dir}, bind...)...)
	t.Cleanup(func() {
		p.Kill()
		// The others die a moment later, and may write until then.
		rig.Await(t, "the host's directory to go", func() bool { return os.RemoveAll(h.dir) == nil })
	})
	h.startLibvirtd()
	h.use()
	return h
}

func (h *host) socket() string       { return filepath.Join(h.dir, "libvirt", "libvirt-sock") }
func (h *host) certificates() string { return filepath.Join(h.dir, "pki") }
func (h *host) uri() string          { return "qemu+unix:///session?socket=" + h.socket() }
func (h *host) use()                 { h.t.Setenv("LIBVIRT_DEFAULT_URI", h.uri()) }

func (h *host) startLibvirtd() {
	h.t.Helper()
	share(h.t, filepath.Join(h.dir, "wanted"), "")
	rig.Await(h.t, "libvirtd", func() bool {
		conn, err := net.Dial("unix", h.socket())
		return err == nil && conn.Close() == nil
	})
	rig.Run(h.t, "virsh", "--connect", h.uri(), "uri")
}

// killLibvirtd leaves the domains running.
func (h *host) killLibvirtd() {
	h.t.Helper()
	rig.Check(h.t, os.Remove(filepath.Join(h.dir, "wanted")))
	conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: h.socket()})
	rig.Check(h.t, err)
	defer conn.Close()
	rig.Check(h.t, peer(h.t, conn).Kill())
	_, _ = conn.Read(make([]byte, 1)) // It fails when the daemon is gone.
}

// define makes a persistent domain on the host in use.
func define(t *testing.T, devices ...string) *vm {
	t.Helper()
	v := describeVM(t, devices...)
	rig.Run(t, "virsh", "define", v.xml, "--validate")
	return v
}

// start boots the small guest, and returns once it takes commands.
func (v *vm) start() {
	v.t.Helper()
	v.virsh("start")
	v.follow()
	v.awaitCommandLoop()
}

// virsh runs a command on the domain.
func (v *vm) virsh(command string, args ...string) string {
	v.t.Helper()
	return strings.TrimSpace(rig.Run(v.t, append([]string{"virsh", command, v.name}, args...)...))
}

// faulted is what libvirt says of a domain that a disk has paused.
const faulted = "paused (I/O error)"

func (v *vm) await(state string) {
	v.t.Helper()
	await(v.t, v.name+" to be "+state, func() bool { return v.is(state) })
}

// blank starts a paused domain on a new, empty volume. If it runs, its BIOS reads
// the first sector, and gives up.
func blank(t *testing.T, n *rig.Node, volume string) *vm {
	t.Helper()
	n.Run("volume", "create", volume, "1M")
	v := define(t, n.Run("volume", "xml", volume))
	v.virsh("start", "--paused")
	return v
}

// trip has a blank domain, whose node is down, pause on its disk.
func (v *vm) trip() {
	v.t.Helper()
	v.virsh("resume")
	v.await(faulted)
}

// awaitRead returns once a blank domain has read its disk.
func (v *vm) awaitRead() {
	v.t.Helper()
	await(v.t, "the BIOS to read its disk", func() bool { return !strings.Contains(v.virsh("domblkstat", "vda"), "rd_bytes 0") })
}
