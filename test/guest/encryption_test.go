package guest

import (
	"path/filepath"
	"strconv"
	"strings"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/test/rig"
)

func (s scene) volumeOverTLS() {
	const write = "echo in-private | dd of=/dev/vdb conv=fsync status=none"
	t, name := s.t, s.guest.name
	s.create("remote", "1M")
	s.run("client", "issue", "host", "--volumes", "remote", "--out", s.host.certificates())

	element := s.element("remote", "--tls")
	s.plug(element)
	s.guest.awaitDisk(mib)
	s.guest.run(write)
	rig.Contains(t, rig.JSON[api.Volume](s.node, "volume", "info", "remote").Writer.Client, "client host at")
	s.detach("remote")
	if !holds(t, s.node, "remote", "in-private") {
		t.Fatal("what the guest wrote over TLS is not on the volume")
	}

	s.try("volume", "attach", "plain", name, "--tls").Want(t, 1, "Denied by server", "kelpie client list")
	s.run("volume", "attach", "remote", name, "--tls")
	s.guest.awaitDisk(mib)
	s.guest.run("head -n 1 /dev/vdb | grep in-private")
	s.try("volume", "resize", "remote", "2M").Want(t, 1, "now has 2 MiB", "TCP")
	s.detach("remote")

	// libvirt sets up TLS in another way for a disk that is there from the start.
	booting := blank{s.host.define(element)}
	booting.virsh("start")
	booting.awaitRead()
	booting.virsh("destroy")
}

func (s scene) encryptedVolume() {
	const uuid, passphrase = "5ec2e75e-0000-4000-8000-000000000001", "open sesame"
	t, dir := s.t, rig.Dir(s.t)
	key, secret := filepath.Join(dir, "key"), filepath.Join(dir, "secret.xml")
	writeFile(t, key, passphrase)
	writeFile(t, secret, "<secret private='yes'><uuid>"+uuid+"</uuid></secret>")
	rig.Run(t, s.host.virsh("secret-define", secret)...)
	rig.Run(t, s.host.virsh("secret-set-value", uuid, "--file", key, "--plain")...)
	s.create("vault", "32M")
	object := "secret,id=key,file=" + key
	rig.Run(t, "qemu-img", "create", "--object", object, "-f", "luks", "-o", "key-secret=key,iter-time=10", s.node.URI("vault"), "1M")

	s.plug(strings.Replace(s.element("vault"), "</source>",
		"<encryption format='luks'><secret type='passphrase' uuid='"+uuid+"'/></encryption></source>", 1))
	s.guest.run("until [ -e /dev/vdb ]; do sleep 0.1; done", "yes classified | dd of=/dev/vdb bs=64k count=1 iflag=fullblock conv=fsync status=none")
	size, err := strconv.Atoi(s.guest.run("blockdev --getsize64 /dev/vdb"))
	rig.Check(t, err)
	s.run("volume", "resize", "vault", "+8M")
	s.guest.awaitDisk(size + 8*mib)
	s.detach("vault")

	if holds(t, s.node, "vault", "classified") {
		t.Fatal("the volume holds the plain text")
	}
	rig.Contains(t, rig.Run(t, "qemu-io", "--object", object, "--image-opts", "-c", "read -v 0 16",
		"driver=luks,key-secret=key,file.driver=nbd,file.export=vault,file.path="+s.node.Socket()), "classified")
}
