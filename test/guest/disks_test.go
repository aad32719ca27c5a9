package guest

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/test/rig"
)

const mib = 1 << 20

// scene is a host with one node, and a guest that has an agent. Each of its steps
// leaves the guest as it found it, with only its system disk.
type scene struct {
	t     *testing.T
	host  *host
	node  *rig.Node
	guest *vm
}

// A boot is costly, so these share one.
func TestDisksOfARunningGuest(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, 1, func(n *rig.Node) { n.Flags = []string{"--nbd-tls"} })
	s := scene{t: t, host: newHost(t), node: c.Any()}
	install(t, s.node, image(t, "guest"), "--copies", "1")
	s.guest = s.host.boot(s.node, system, fmt.Sprintf(agentChannel, rig.Dir(t)))

	s.virshTakesTheElement()
	s.attachAndDetach()
	s.trimFreesSpace()
	s.growUnderWrites()
	s.growSparesWhatCannotReconnect()
	s.encryptedVolume()
	s.volumeOverTLS()
	s.snapshotIsFrozen()
	s.snapshotAlwaysThaws()

	s.guest.checkKernelLog()
	s.guest.virsh("shutdown", "--mode", "agent")
	s.guest.awaitOff()
	s.domainThatIsOff()
}

func (s scene) try(args ...string) rig.Result {
	s.t.Helper()
	return rig.Try(s.t, s.host.kelpie(s.node.Dir, args...)...)
}

func (s scene) run(args ...string) string {
	s.t.Helper()
	return s.try(args...).Want(s.t, 0).Stdout
}

func (s scene) create(volume, size string) {
	s.run("volume", "create", volume, size, "--copies", "1")
}

// attach gives the guest a new volume of 64 MiB, as vdb.
func (s scene) attach(volume string) {
	s.t.Helper()
	s.create(volume, "64M")
	rig.Contains(s.t, s.run("volume", "attach", volume, s.guest.name), "as vdb, now and at every start")
	s.guest.awaitDisk(64 * mib)
}

// mount is attach, with a file system on /mnt.
func (s scene) mount(volume string) {
	s.t.Helper()
	s.attach(volume)
	s.guest.run("mkfs.ext4 -qF /dev/vdb", "mount -t ext4 /dev/vdb /mnt")
}

// plug has virsh attach an element, which must be valid, for as long as the domain runs.
func (s scene) plug(element string) {
	s.t.Helper()
	// The schema is of whole domains.
	rig.Run(s.t, "virt-xml-validate", s.host.describe(element).xml, "domain")
	path := filepath.Join(rig.Dir(s.t), "disk.xml")
	writeFile(s.t, path, element)
	s.guest.virsh("attach-device", path, "--live")
}

func (s scene) element(volume string, flags ...string) string {
	return s.host.element(s.node, append([]string{volume, "--target", "vdb"}, flags...)...)
}

func (s scene) detach(export string) {
	s.t.Helper()
	s.guest.run("! grep -q /mnt /proc/mounts || umount /mnt")
	s.run("volume", "detach", export, s.guest.name)
	s.guest.run("[ ! -e /sys/block/vdb ]")
}

// awaitDisk waits for the guest to see its second disk, at that size.
func (v *vm) awaitDisk(size int) {
	v.t.Helper()
	v.run(fmt.Sprintf(`until [ "$(blockdev --getsize64 /dev/vdb 2>/dev/null)" = %d ]; do sleep 0.1; done`, size))
}

func (s scene) virshTakesTheElement() {
	s.create("plain", "1M")
	s.plug(s.element("plain"))
	s.guest.awaitDisk(mib)
	s.guest.run("echo by-hand | dd of=/dev/vdb conv=fsync status=none")
	s.detach("plain")
	if !holds(s.t, s.node, "plain", "by-hand") {
		s.t.Fatal("what the guest wrote is not on the volume")
	}
}

func (s scene) attachAndDetach() {
	t, name := s.t, s.guest.name
	s.attach("data")
	rig.Contains(t, s.guest.virsh("domblklist", "--inactive"), "vdb data")
	idle := s.host.define()
	s.try("volume", "attach", "data", name).Want(t, 1, "already attached", name, "vdb")
	s.try("volume", "attach", "data", idle.name).Want(t, 1, "already attached", name)
	s.try("volume", "attach", "plain", name, "--target", "vdb").Want(t, 1, "already has a disk vdb")
	s.try("volume", "attach", "plain", "<nobody>").Want(t, 1, `no domain "<nobody>"`)
	s.try("volume", "detach", "plain", name).Want(t, 1, "has no disk")
	writer := s.node.Open("plain")
	rig.Check(t, writer.Write(t.Context(), make([]byte, 512), 4096))
	s.try("volume", "attach", "plain", name).Want(t, 1, "is in use by")
	rig.Check(t, writer.Close())

	s.guest.run("echo taken | dd of=/dev/vdb conv=fsync status=none")
	s.run("volume", "detach", "data", name)
	s.run("volume", "attach", "data", idle.name)
	s.run("volume", "detach", "data", idle.name)
	if disks := s.guest.virsh("domblklist", "--inactive"); strings.Contains(disks, "data") {
		t.Fatalf("the definition still has the disk:\n%s", disks)
	}
	s.run("volume", "delete", "data", "--yes")

	// Any number of domains may read a snapshot.
	s.run("snapshot", "create", "plain@s")
	rig.Contains(t, s.run("volume", "attach", "plain@s", idle.name), "as vda, from its next start")
	s.run("volume", "attach", "plain@s", name)
	s.guest.awaitDisk(mib)
	s.guest.run("[ $(blockdev --getro /dev/vdb) = 1 ]", "head -n 1 /dev/vdb | grep by-hand")
	s.detach("plain@s")
}

func (s scene) trimFreesSpace() {
	stored := func() int64 { return rig.JSON[api.Volume](s.node, "volume", "info", "thin").StoredBytes }
	s.mount("thin")
	s.guest.run("head -c 24m /payload >/mnt/big", "sync", "rm /mnt/big", "sync")
	before := stored()
	s.guest.run("fstrim /mnt")
	if after := stored(); before-after < 20*mib {
		s.t.Fatalf("trimming a file of 24 MiB took the volume from %d bytes to %d", before, after)
	}
	s.detach("thin")
}

func (s scene) growUnderWrites() {
	s.mount("growing")
	bystander := s.node.Open("growing")
	copier := s.guest.repeat(strings.Replace(copyBlock, "/copy", "/mnt/copy", 1) + "; [ $i -lt 500 ] || i=0")
	copier.await(5)
	rig.Contains(s.t, s.run("volume", "resize", "growing", "+32M"), "sees that on vdb")
	s.guest.awaitDisk(96 * mib)
	copier.await(5)
	copier.stop()
	s.guest.run(dropCaches, "head -c $(stat -c %s /mnt/copy) /payload | cmp - /mnt/copy", "umount /mnt")

	// An idle guest sends no request that would have QEMU reconnect.
	s.run("volume", "resize", "growing", "128M")
	s.guest.awaitDisk(128 * mib)
	s.guest.run("echo at-the-end | dd of=/dev/vdb bs=1M seek=127 conv=fsync status=none")
	if !holds(s.t, s.node, "growing", "at-the-end") {
		s.t.Fatal("what the guest wrote past the old end is not on the volume")
	}
	// This client would not have come back.
	rig.Check(s.t, bystander.Read(s.t.Context(), make([]byte, 512), 0))

	s.guest.virsh("suspend")
	s.try("volume", "resize", "growing", "129M").Want(s.t, 1, "now has 129 MiB", "it is not running", "kelpie volume resize growing 135266304")
	rig.Contains(s.t, s.guest.virsh("domstate", "--reason"), "paused (user)")
	s.guest.virsh("resume")
	s.run("volume", "resize", "growing", "135266304")
	s.guest.awaitDisk(129 * mib)
	s.detach("growing")
}

func (s scene) growSparesWhatCannotReconnect() {
	const read = "dd if=/dev/vdb of=/dev/null count=1 iflag=direct status=none"
	s.create("fragile", "1M")
	s.plug(strings.ReplaceAll(s.element("fragile"), `"stop"`, `"report"`))
	s.guest.awaitDisk(mib)
	s.try("volume", "resize", "fragile", "2M").Want(s.t, 1, "error_policy")
	s.guest.run(read)

	s.run("volume", "rename", "fragile", "renamed")
	_, err := api.ReconnectVolume.Call(s.t.Context(), api.Client{Dir: s.node.Dir}, api.Reconnect{Name: "renamed", DomainUUID: s.guest.virsh("domuuid")})
	if !api.Is(err, api.Conflict) {
		s.t.Fatalf("hanging up on a client that knows the old name gave: %v", err)
	}
	s.guest.run(read)
	s.detach("fragile")
}

func (s scene) domainThatIsOff() {
	s.run("volume", "attach", "thin", s.guest.name)
	rig.Contains(s.t, s.run("snapshot", "create", "--domain", s.guest.name, "off"), "system@off", "thin@off")
	s.run("volume", "delete", "thin", "--yes")
	s.run("volume", "detach", "thin", s.guest.name)
}
