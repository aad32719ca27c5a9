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

// vm is a libvirt domain, which does not outlive its host.
type vm struct {
	*console
	t      *testing.T
	host   *host
	name   string
	xml    string // The path of its description.
	serial *net.UnixListener
	qemu   *os.Process
}

// describe describes a guest with these devices, and listens for its console.
func (h *host) describe(devices ...string) *vm {
	t := h.t
	t.Helper()
	dir := rig.Dir(t)
	v := &vm{t: t, host: h, name: "kelpie-test-" + rand.Text(), xml: filepath.Join(dir, "domain.xml")}
	writeFile(t, v.xml, fmt.Sprintf(domainXML, h.domainType(), v.name, dir, strings.Join(devices, "")))
	writeFile(t, filepath.Join(dir, "hook"), commandLoop)
	var err error
	v.serial, err = net.ListenUnix("unix", &net.UnixAddr{Name: filepath.Join(dir, "console")})
	rig.Check(t, err)
	t.Cleanup(func() { _ = v.serial.Close() })
	return v
}

// follow takes the console of the next QEMU that was started for the domain.
func (v *vm) follow() {
	v.t.Helper()
	conn, err := v.serial.AcceptUnix()
	rig.Check(v.t, err)
	v.console, v.qemu = newConsole(v.t, conn), peer(v.t, conn)
}

// define makes a persistent domain with these devices.
func (h *host) define(devices ...string) *vm {
	h.t.Helper()
	v := h.describe(devices...)
	rig.Run(h.t, h.virsh("define", v.xml, "--validate")...)
	return v
}

// powerOn starts a guest from a volume, through a node.
func (h *host) powerOn(n *rig.Node, volume string, devices ...string) *vm {
	h.t.Helper()
	v := h.define(append(devices, h.element(n, volume))...)
	v.virsh("start")
	v.follow()
	return v
}

// boot starts the small guest, and returns once it takes commands.
func (h *host) boot(n *rig.Node, volume string, devices ...string) *vm {
	h.t.Helper()
	v := h.powerOn(n, volume, devices...)
	v.awaitCommandLoop()
	return v
}

// virsh runs a command on the domain.
func (v *vm) virsh(command string, args ...string) string {
	v.t.Helper()
	return strings.TrimSpace(rig.Run(v.t, append(v.host.virsh(command, v.name), args...)...))
}

// shutDown presses the power button, and waits until the guest is off.
func (v *vm) shutDown() {
	v.t.Helper()
	v.virsh("shutdown", "--mode", "acpi")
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
		v.virsh("resume")
		return false
	})
}

// written returns libvirt's count of the bytes written to the guest's disk.
func (v *vm) written() string {
	return regexp.MustCompile(`wr_bytes \d+`).FindString(v.virsh("domblkstat", "vda"))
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
	v.await("shut off")
}

// faulted is what libvirt says of a domain that a disk has paused.
const faulted = "paused (I/O error)"

// is reports whether libvirt says this of the domain's state, or of its reason.
func (v *vm) is(state string) bool {
	v.t.Helper()
	return strings.Contains(v.virsh("domstate", "--reason"), state)
}

func (v *vm) await(state string) {
	v.t.Helper()
	await(v.t, v.name+" to be "+state, func() bool { return v.is(state) })
}

func writeFile(t *testing.T, path, text string) {
	t.Helper()
	rig.Check(t, os.WriteFile(path, []byte(text), 0o600))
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
