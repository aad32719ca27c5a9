package guest

import (
	"crypto/rand"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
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

// newHost starts a host. Given two directories, it sees the first in place of the second.
func newHost(t *testing.T, bind ...string) *host {
	t.Helper()
	rig.Need(t, "unshare", "virsh", "qemu-system-x86_64")
	h := &host{t, rig.Dir(t)}
	settings := filepath.Join(h.dir, "etc", "libvirt")
	rig.Check(t, os.MkdirAll(settings, 0o755))
	uuid := make([]byte, 16)
	rand.Read(uuid)
	writeFile(t, filepath.Join(settings, "libvirtd.conf"), fmt.Sprintf("host_uuid = \"%x\"\n", uuid))
	writeFile(t, filepath.Join(settings, "qemu.conf"), fmt.Sprintf("stdio_handler = \"file\"\nnbd_tls_x509_cert_dir = %q\n", h.certificates()))
	rig.Check(t, os.Mkdir(h.certificates(), 0o700))
	p := rig.Start(t, append([]string{"unshare", "--map-root-user", "--mount", "--uts", "--pid", "--kill-child", "--mount-proc",
		"sh", "-c", hostScript, h.dir}, bind...)...)
	t.Cleanup(func() {
		p.Kill()
		// The others die a moment later, and may write until then.
		rig.Await(t, "the host's directory to go", func() bool { return os.RemoveAll(h.dir) == nil })
	})
	h.startLibvirtd()
	return h
}

func (h *host) socket() string       { return filepath.Join(h.dir, "libvirt", "libvirt-sock") }
func (h *host) certificates() string { return filepath.Join(h.dir, "pki") }
func (h *host) uri() string          { return "qemu+unix:///session?socket=" + h.socket() }

func (h *host) startLibvirtd() {
	h.t.Helper()
	writeFile(h.t, filepath.Join(h.dir, "wanted"), "")
	rig.Await(h.t, "libvirtd", h.listening)
	rig.Run(h.t, h.virsh("uri")...)
}

// killLibvirtd leaves the domains running.
func (h *host) killLibvirtd() {
	h.t.Helper()
	rig.Check(h.t, os.Remove(filepath.Join(h.dir, "wanted")))
	conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: h.socket()})
	rig.Check(h.t, err)
	defer conn.Close()
	rig.Check(h.t, peer(h.t, conn).Kill())
	rig.Await(h.t, "libvirtd to die", func() bool { return !h.listening() })
}

func (h *host) listening() bool {
	conn, err := net.Dial("unix", h.socket())
	return err == nil && conn.Close() == nil
}

// virsh returns the command line that asks the host.
func (h *host) virsh(args ...string) []string {
	return append([]string{"virsh", "--connect", h.uri()}, args...)
}

// kelpie returns the command line that asks the node in dir, as if on this host.
func (h *host) kelpie(dir string, args ...string) []string {
	return append([]string{"env", "LIBVIRT_DEFAULT_URI=" + h.uri(), rig.Binary(h.t), "--dir", dir}, args...)
}

// element returns what kelpie volume xml prints on this host.
func (h *host) element(n *rig.Node, args ...string) string {
	h.t.Helper()
	return rig.Run(h.t, h.kelpie(n.Dir, append([]string{"volume", "xml"}, args...)...)...)
}

// domainType passes over a KVM that the processor does not support. Such a one, as
// PVM is, runs only kernels that were built for it.
func (h *host) domainType() string {
	h.t.Helper()
	processors, err := os.ReadFile("/proc/cpuinfo")
	rig.Check(h.t, err)
	if regexp.MustCompile(`\b(vmx|svm)\b`).Match(processors) && rig.Try(h.t, h.virsh("domcapabilities", "--virttype", "kvm")...).Code == 0 {
		return "kvm"
	}
	return "qemu"
}
