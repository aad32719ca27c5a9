package guest

import (
	"fmt"
	"path/filepath"
	"strconv"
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
	s := scene{t: t, host: newHost(t), node: rig.NewCluster(t, 1).Any()}
	install(t, s.node, image(t, "guest"), "--copies", "1")
	s.guest = define(t, s.node.Run("volume", "xml", system), fmt.Sprintf(agentChannel, rig.Dir(t)))
	s.guest.start()

	s.virshTakesTheElement()
	s.attachAndDetach()
	s.trimFreesSpace()
	s.growUnderWrites()
	s.growSparesWhatCannotReconnect()
	s.encryptedVolume()
	s.snapshotIsFrozen()
	s.snapshotAlwaysThaws()

	s.guest.checkKernelLog()
	s.guest.virsh("shutdown", "--mode", "agent")
	s.guest.awaitOff()
	s.domainThatIsOff()
}

func (s scene) create(volume, size string) {
	s.node.Run("volume", "create", volume, size, "--copies", "1")
}

// attach gives the guest a new volume of 64 MiB, as vdb.
func (s scene) attach(volume string) {
	s.t.Helper()
	s.create(volume, "64M")
	rig.Contains(s.t, s.node.Run("volume", "attach", volume, s.guest.name), "as vdb, now and at every start")
	s.guest.awaitDisk("vdb", 64*mib)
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
	rig.Run(s.t, "virt-xml-validate", describeVM(s.t, element).xml, "domain")
	path := filepath.Join(rig.Dir(s.t), "disk.xml")
	share(s.t, path, element)
	s.guest.virsh("attach-device", path, "--live")
}

func (s scene) element(volume string, flags ...string) string {
	return s.node.Run(append([]string{"volume", "xml", volume, "--target", "vdb"}, flags...)...)
}

func (s scene) detach(export string) {
	s.t.Helper()
	s.guest.run("! grep -q /mnt /proc/mounts || umount /mnt")
	s.node.Run("volume", "detach", export, s.guest.name)
	s.guest.run("[ ! -e /sys/block/vdb ]")
}

// awaitDisk waits for the guest to see a disk of that size.
func (v *vm) awaitDisk(name string, size int) {
	v.t.Helper()
	v.run(fmt.Sprintf(`until [ "$(blockdev --getsize64 /dev/%s 2>/dev/null)" = %d ]; do sleep 0.1; done`, name, size))
}

func (s scene) virshTakesTheElement() {
	s.create("plain", "1M")
	s.plug(s.element("plain"))
	s.guest.awaitDisk("vdb", mib)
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
	idle := define(t)
	s.node.Try("volume", "attach", "data", name).Want(t, 1, "already attached", name, "vdb")
	s.node.Try("volume", "attach", "data", idle.name).Want(t, 1, "already attached", name)
	s.node.Try("volume", "attach", "plain", name, "--target", "vdb").Want(t, 1, "already has a disk vdb")
	s.node.Try("volume", "attach", "plain", "<nobody>").Want(t, 1, `no domain "<nobody>"`)
	s.node.Try("volume", "detach", "plain", name).Want(t, 1, "has no disk")
	writer := s.node.Open("plain")
	rig.Check(t, writer.Write(t.Context(), make([]byte, 512), 4096))
	s.node.Try("volume", "attach", "plain", name).Want(t, 1, "is in use by")
	rig.Check(t, writer.Close())

	s.detach("data")
	if disks := s.guest.virsh("domblklist", "--inactive"); strings.Contains(disks, "data") {
		t.Fatalf("the definition still has the disk:\n%s", disks)
	}
	s.node.Run("volume", "delete", "data", "--yes")

	// Any number of domains may read a snapshot.
	s.node.Run("snapshot", "create", "plain@s")
	rig.Contains(t, s.node.Run("volume", "attach", "plain@s", idle.name), "as vda, from its next start")
	s.node.Run("volume", "attach", "plain@s", name)
	s.guest.awaitDisk("vdb", mib)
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
	rig.Contains(s.t, s.node.Run("volume", "resize", "growing", "+32M"), "sees that on vdb")
	s.guest.awaitDisk("vdb", 96*mib)
	copier.await(5)
	copier.stop()
	s.guest.run(dropCaches, "head -c $(stat -c %s /mnt/copy) /payload | cmp - /mnt/copy", "umount /mnt")

	// An idle guest sends no request that would have QEMU reconnect.
	s.node.Run("volume", "resize", "growing", "128M")
	s.guest.awaitDisk("vdb", 128*mib)
	s.guest.run("echo at-the-end | dd of=/dev/vdb bs=1M seek=127 conv=fsync status=none")
	if !holds(s.t, s.node, "growing", "at-the-end") {
		s.t.Fatal("what the guest wrote past the old end is not on the volume")
	}
	// This client would not have come back.
	rig.Check(s.t, bystander.Read(s.t.Context(), make([]byte, 512), 0))

	s.guest.virsh("suspend")
	s.node.Try("volume", "resize", "growing", "129M").Want(s.t, 1, "now has 129 MiB", "it is not running", "kelpie volume resize growing 135266304")
	rig.Contains(s.t, s.guest.virsh("domstate", "--reason"), "paused (user)")
	s.guest.virsh("resume")
	s.node.Run("volume", "resize", "growing", "135266304")
	s.guest.awaitDisk("vdb", 129*mib)
	s.detach("growing")
}

func (s scene) growSparesWhatCannotReconnect() {
	const read = "dd if=/dev/vdb of=/dev/null count=1 iflag=direct status=none"
	s.create("fragile", "1M")
	s.plug(strings.ReplaceAll(s.element("fragile"), `"stop"`, `"report"`))
	s.guest.awaitDisk("vdb", mib)
	s.node.Try("volume", "resize", "fragile", "2M").Want(s.t, 1, "error_policy")
	s.guest.run(read)

	s.node.Run("volume", "rename", "fragile", "renamed")
	_, err := api.ReconnectVolume.Call(s.t.Context(), api.Client{Dir: s.node.Dir}, api.Reconnect{Name: "renamed", DomainUUID: s.guest.virsh("domuuid")})
	if !api.Is(err, api.Conflict) {
		s.t.Fatalf("hanging up on a client that knows the old name gave: %v", err)
	}
	s.guest.run(read)
	s.detach("fragile")
}

func (s scene) encryptedVolume() {
	const uuid, passphrase = "5ec2e75e-0000-4000-8000-000000000001", "open sesame"
	t, dir := s.t, rig.Dir(s.t)
	key, secret := filepath.Join(dir, "key"), filepath.Join(dir, "secret.xml")
	share(t, key, passphrase)
	share(t, secret, "<secret private='yes'><uuid>"+uuid+"</uuid></secret>")
	rig.Run(t, "virsh", "secret-define", secret)
	rig.Run(t, "virsh", "secret-set-value", uuid, "--file", key, "--plain")
	s.create("vault", "32M")
	object := "secret,id=key,file=" + key
	rig.Run(t, "qemu-img", "create", "--object", object, "-f", "luks", "-o", "key-secret=key,iter-time=10", s.node.URI("vault"), "1M")

	s.plug(strings.Replace(s.element("vault"), "</source>",
		"<encryption format='luks'><secret type='passphrase' uuid='"+uuid+"'/></encryption></source>", 1))
	s.guest.run("until [ -e /dev/vdb ]; do sleep 0.1; done", "yes classified | dd of=/dev/vdb bs=64k count=1 iflag=fullblock conv=fsync status=none")
	size, err := strconv.Atoi(s.guest.run("blockdev --getsize64 /dev/vdb"))
	rig.Check(t, err)
	s.node.Run("volume", "resize", "vault", "+8M")
	s.guest.awaitDisk("vdb", size+8*mib)
	s.detach("vault")

	if holds(t, s.node, "vault", "classified") {
		t.Fatal("the volume holds the plain text")
	}
	rig.Contains(t, rig.Run(t, "qemu-io", "--object", object, "--image-opts", "-c", "read -v 0 16",
		"driver=luks,key-secret=key,file.filename="+s.node.URI("vault")), "classified")
}

func (s scene) domainThatIsOff() {
	s.node.Run("volume", "attach", "thin", s.guest.name)
	rig.Contains(s.t, s.node.Run("snapshot", "create", "--domain", s.guest.name, "off"), "system@off", "thin@off")
	s.node.Run("volume", "delete", "thin", "--yes")
	s.node.Run("volume", "detach", "thin", s.guest.name)
}
