package guest

import (
	"crypto/rand"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/kelpie/kelpie/test/rig"
)

// domainXML has no security label, which would keep QEMU from the sockets.
const domainXML = `<domain type='%[1]s'>
  <name>%[2]s</name>
  <memory unit='MiB'>256</memory>
  <os><type arch='x86_64' machine='pc'>hvm</type></os>
  <features><acpi/></features>
  <seclabel type='none'/>
  <sysinfo type='fwcfg'><entry name='opt/kelpie/script' file='%[3]s/hook'/></sysinfo>
  <devices>
    %[4]s
    <serial type='unix'><source mode='connect' path='%[3]s/console'/></serial>
    <controller type='usb' model='none'/>
    <memballoon model='none'/>
  </devices>
</domain>`

// userNetwork is a device that lets a guest reach the host's loopback.
const userNetwork = `<interface type='user'><model type='virtio'/><rom enabled='no'/></interface>`

// vm is a libvirt domain, which does not outlive its test.
type vm struct {
	*console
	t      *testing.T
	name   string
	xml    string // The path of its description.
	serial *net.UnixListener
	qemu   *os.Process
}

// describeVM describes a guest with these devices, and listens for its console.
func describeVM(t *testing.T, devices ...string) *vm {
	t.Helper()
	dir := rig.Dir(t)
	v := &vm{t: t, name: "kelpie-test-" + rand.Text(), xml: filepath.Join(dir, "domain.xml")}
	t.Setenv("LC_ALL", "C")
	share(t, v.xml, fmt.Sprintf(domainXML, domainType(t), v.name, dir, strings.Join(devices, "")))
	share(t, filepath.Join(dir, "hook"), commandLoop)
	var err error
	v.serial, err = net.ListenUnix("unix", &net.UnixAddr{Name: filepath.Join(dir, "console")})
	rig.Check(t, err)
	t.Cleanup(func() { _ = v.serial.Close() })
	rig.Check(t, os.Chmod(v.serial.Addr().String(), 0o666))
	return v
}

// follow takes the console of the next QEMU that was started for the domain.
func (v *vm) follow() {
	v.t.Helper()
	conn, err := v.serial.AcceptUnix()
	rig.Check(v.t, err)
	v.console, v.qemu = newConsole(v.t, conn), peer(v.t, conn)
}

// powerOn starts a guest from a volume, through a node, on the machine's own libvirt.
func powerOn(t *testing.T, n *rig.Node, volume string, devices ...string) *vm {
	t.Helper()
	uri, logs := startLibvirt(t)
	t.Setenv("LIBVIRT_DEFAULT_URI", uri)
	v := describeVM(t, n.Run("volume", "xml", volume), strings.Join(devices, ""))

	// The domain lasts no longer than this connection, which the events keep open.
	keeper := rig.Start(t, "virsh", fmt.Sprintf("create %s --validate --autodestroy; event %s --all --loop", v.xml, v.name))
	t.Cleanup(func() {
		rig.Try(t, "virsh", "destroy", v.name) // It may be off already.
		_ = os.Remove(filepath.Join(logs, v.name+".log"))
	})
	await(t, "libvirt to start the guest", func() bool {
		if !keeper.Running() {
			t.Fatal("libvirt did not start the guest")
		}
		return v.is("running")
	})
	v.follow()
	return v
}

// boot starts the small guest, and returns once it takes commands.
func boot(t *testing.T, n *rig.Node, volume string, devices ...string) *vm {
	t.Helper()
	v := powerOn(t, n, volume, devices...)
	v.expect("kelpie-guest: ready")
	v.awaitCommandLoop()
	return v
}

// shutDown presses the power button, and waits until the guest is off.
func (v *vm) shutDown() {
	v.t.Helper()
	rig.Run(v.t, "virsh", "shutdown", v.name, "--mode", "acpi")
	v.awaitOff()
}

// resume continues a guest that an I/O error has paused, and returns once it has
// written. QEMU reconnects in the background, and until then pauses it again.
func (v *vm) resume() {
	v.t.Helper()
	before := v.written()
	await(v.t, "the guest to write again", func() bool {
		wrote := v.written() != before
		if v.is("running") {
			return wrote
		}
		rig.Run(v.t, "virsh", "resume", v.name)
		return false
	})
}

// written returns libvirt's count of the bytes written to the guest's disk.
func (v *vm) written() string {
	return regexp.MustCompile(`wr_bytes \d+`).FindString(rig.Run(v.t, "virsh", "domblkstat", v.name, "vda"))
}

// kill is kill -9 of QEMU.
func (v *vm) kill() {
	v.t.Helper()
	rig.Check(v.t, v.qemu.Kill())
	v.awaitOff()
}

func (v *vm) awaitOff() {
	v.t.Helper()
	v.drain()
	await(v.t, "libvirt to see that the guest is off", func() bool { return !v.exists() })
}

// is reports whether libvirt says this of the domain's state, or of its reason.
func (v *vm) is(state string) bool {
	return strings.Contains(rig.Try(v.t, "virsh", "domstate", v.name, "--reason").Stdout, state)
}

func (v *vm) exists() bool {
	return strings.Contains(rig.Run(v.t, "virsh", "list", "--name"), v.name)
}

// startLibvirt returns the libvirt for this user, and where it logs domains.
func startLibvirt(t *testing.T) (uri, logs string) {
	t.Helper()
	if os.Geteuid() == 0 {
		rig.Run(t, filepath.Join(rig.Root(), "scripts", "start-libvirt"))
		return "qemu:///system", "/var/log/libvirt/qemu"
	}
	cache, err := os.UserCacheDir()
	rig.Check(t, err)
	return "qemu:///session", filepath.Join(cache, "libvirt", "qemu", "log")
}

func domainType(t *testing.T) string {
	t.Helper()
	if rig.Try(t, "virsh", "domcapabilities", "--virttype", "kvm", "--arch", "x86_64").Code == 0 {
		return "kvm"
	}
	return "qemu"
}

// share writes a file that QEMU can read, though it may run as another user.
func share(t *testing.T, path, text string) {
	t.Helper()
	rig.Check(t, os.WriteFile(path, []byte(text), 0o644))
}

// peer returns the process at the other end of a connection.
func peer(t *testing.T, conn *net.UnixConn) *os.Process {
	t.Helper()
	raw, err := conn.SyscallConn()
	rig.Check(t, err)
	var credentials *syscall.Ucred
	rig.Check(t, raw.Control(func(fd uintptr) {
		credentials, err = syscall.GetsockoptUcred(int(fd), syscall.SOL_SOCKET, syscall.SO_PEERCRED)
	}))
	rig.Check(t, err)
	process, err := os.FindProcess(int(credentials.Pid))
	rig.Check(t, err)
	return process
}
