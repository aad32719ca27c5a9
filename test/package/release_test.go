//go:build packages

package packaging

import (
	"debug/elf"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/kelpie/kelpie/test/rig"
)

// makeInClone runs make in a clone of the last commit, and removes the clone.
// It returns that commit's version.
func makeInClone(t *testing.T, args ...string) (version string) {
	t.Helper()
	clone := rig.Dir(t) + "/kelpie"
	rig.Run(t, "git", "clone", "--quiet", "file://"+rig.Root(), clone)
	// A build with nothing in the cache may outlast the rig's patience.
	if out, err := exec.CommandContext(t.Context(), "make", append([]string{"-C", clone}, args...)...).CombinedOutput(); err != nil {
		t.Fatalf("make %s: %v\n%s", args, err, out)
	}
	version = strings.TrimSpace(rig.Run(t, clone+"/packaging/version"))
	rig.Check(t, os.RemoveAll(clone))
	return version
}

func makeDeb(t *testing.T, arch string) (deb string) {
	t.Helper()
	dir := rig.Dir(t)
	version := makeInClone(t, "deb", "ARCH="+arch, "DEB_DIR="+dir)
	return filepath.Join(dir, "kelpie_"+strings.ReplaceAll(version, "-", "~")+"_"+arch+".deb")
}

func TestInstalledFromACloneItServesAVolume(t *testing.T) {
	prefix := rig.Dir(t)
	version := makeInClone(t, "install", "PREFIX="+prefix)
	for _, program := range []string{"kelpie", "vmbench"} {
		staticFor(t, prefix+"/bin/"+program)
		rig.Contains(t, rig.Run(t, prefix+"/bin/"+program, "version"), program+" "+version+" (")
	}
	serveVolume(t, prefix+"/bin/kelpie")
}

func TestPackageForARM64(t *testing.T) {
	deb := makeDeb(t, "arm64")
	rig.Contains(t, rig.Run(t, "dpkg-deb", "--field", deb), "Architecture: arm64")
	if machine := staticFor(t, unpack(t, deb)+"/usr/bin/kelpie"); machine != elf.EM_AARCH64 {
		t.Errorf("the program is for %v", machine)
	}
}

func TestPackageFromInstallToPurge(t *testing.T) {
	deb := makeDeb(t, runtime.GOARCH)
	rig.Run(t, "lintian", "--fail-on", "error,warning", deb)
	c := boot(t)
	rig.Run(t, "cp", deb, c.root+"/kelpie.deb")
	const (
		qemuIO   = "qemu-io -f raw 'nbd+unix:///db?socket=/var/lib/kelpie/nbd.sock' -c "
		asQEMU   = "setpriv --reuid libvirt-qemu --regid libvirt-qemu --clear-groups "
		asNobody = "setpriv --reuid nobody --regid nogroup --clear-groups "
		readBack = asQEMU + qemuIO + "'read -P 7 1M 4M'"
		mainPID  = "systemctl show --value --property MainPID kelpie"
		rules    = "/etc/apparmor.d/local/abstractions/libvirt-qemu"
	)

	t.Log("It starts by itself, as its own user and with no privilege.")
	c.run("dpkg -i /kelpie.deb; systemctl is-enabled kelpie; kelpie status")
	c.run("grep -e ^Cap -e ^Seccomp /proc/$("+mainPID+")/status; ps -o user= $("+mainPID+")", "CapBnd: 0000000000000000", "Seccomp: 2", "kelpie")

	t.Log("It refuses options that systemd passes over.")
	c.try(`cp /etc/default/kelpie /shipped; echo 'export KELPIE_OPTIONS=--zone=a' >>/etc/default/kelpie; systemctl restart kelpie`).Want(t, 1)
	c.run("journalctl --sync; journalctl -u kelpie; cp /shipped /etc/default/kelpie", "only 0 of the 1 flags")

	t.Log("It meets a libvirt that came later, and serves QEMU alone.")
	c.run(`systemd-sysusers --inline 'u libvirt-qemu'; touch /etc/apparmor.d/abstractions/libvirt-qemu
		install -d -o kelpie -g kelpie /mnt/ssd1/kelpie
		echo 'KELPIE_OPTIONS="--listen 127.0.0.1:7420 --disk /mnt/ssd1/kelpie:1G"' >>/etc/default/kelpie
		systemctl restart kelpie; kelpie cluster init; kelpie volume create db 64M --copies 1
		kelpie disk list; cat `+rules, "/mnt/ssd1/kelpie", "libvirt-qemu.d/kelpie")
	c.run(asQEMU + qemuIO + "'write -P 7 1M 4M'")
	c.try(asNobody+qemuIO+"'read 0 512'").Want(t, 1, "Permission denied")
	c.try(asQEMU+"kelpie status").Want(t, 1, "no permission")

	t.Log("It comes back after a crash, and an upgrade leaves it running.")
	crashed := c.run(mainPID + "; systemctl kill --signal KILL kelpie")
	c.run("kelpie cluster wait; " + readBack)
	running := c.run(mainPID)
	c.run("dpkg -i /kelpie.deb", "systemctl restart kelpie")
	if after := c.run(mainPID); running == crashed || after != running {
		t.Errorf("the node's processes were %q, %q and %q", crashed, running, after)
	}

	t.Log("A purge leaves the data, and nothing else.")
	c.run("cp /etc/default/kelpie /options; dpkg --purge kelpie", "still in /var/lib/kelpie")
	c.try("systemctl is-active kelpie").Want(t, 3)
	if left := c.run("find /etc /usr/bin /usr/libexec /usr/lib/systemd /usr/share/doc -name '*kelpie*'; cat " + rules); left != "" {
		t.Errorf("it left %s", left)
	}

	t.Log("Installed again, it waits for its options, and then serves the data.")
	c.run("dpkg -i /kelpie.deb", "has a node already")
	c.try("systemctl is-active kelpie || systemctl is-enabled kelpie").Want(t, 1)
	c.run("cp /options /etc/default/kelpie; systemctl enable --now kelpie; " + readBack)
}
