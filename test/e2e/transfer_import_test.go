package e2e

import (
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/kelpie/kelpie/test/rig"
)

// S5: an import stores what the guest would see, thinly.
func TestImportOfEveryKind(t *testing.T) {
	t.Parallel()
	d, disk := newDesk(t, rig.NewCluster(t, 1).Any()), guestDisk()
	d.put("raw", disk)
	const convert = "qemu-img convert -f raw raw disk.img -O "
	imported := 0
	check := func(want []byte, formats, script string, args ...string) {
		t.Helper()
		imported++
		name := fmt.Sprint("v", imported)
		rig.Contains(t, d.sh(script+" "+name+" --copies 1", args...), "from "+formats+",")
		d.holds(name, want)
		if used := d.info(name).UsedBytes; used > guestData+32<<10 { // Each object has some overhead.
			t.Errorf("%s takes %d bytes for %d of data", formats, used, guestData)
		}
	}
	for _, c := range [][2]string{
		{"raw", "cp raw disk.img"},
		{"raw", "cp --sparse=always raw disk.img"},
		{"qcow2", convert + "qcow2"},
		{"qcow2", convert + "qcow2 -c"},
		{"vmdk", convert + "vmdk"},
		{"vmdk", convert + "vmdk -o subformat=streamOptimized"},
		{"vhd", convert + "vpc -o force_size=on"},
		{"vhd", convert + "vpc -o force_size=on,subformat=fixed"},
		{"vhd in gzip", "gzip -1 < disk.img > packed; mv packed disk.img"},
		{"vhdx", convert + "vhdx"},
		{"vdi", convert + "vdi"},
		{"raw in gzip", "{ head -c 1000 raw | gzip; tail -c +1001 raw | gzip -1; } > disk.img"},
		{"raw in zstd", "zstd < raw > disk.img"},
		{"raw in xz", "xz -0 < raw > disk.img"},
		{"qcow2 in xz in zstd", convert + "qcow2; xz -0 < disk.img | zstd > packed; mv packed disk.img"},
	} {
		check(disk, c[0], c[1]+"; kelpie volume import disk.img")
		check(disk, c[0], "cat disk.img | kelpie volume import -")
	}

	d.sh(convert + "qcow2")
	check(disk, "qcow2", "< disk.img kelpie volume import -")
	for _, name := range []string{"-f", "nbd:a,b=c d", `json:{"driver":"null-co"}`, "\xff\n'$x"} {
		check(disk, "qcow2", `f() { kelpie volume import "${@:2}" -- "$name" "$1"; }; name=$1; cp disk.img "./$1"; f`, name)
		d.sh(`rm "./$1"`, name)
	}
	check(d.get("disk.img"), "raw", "kelpie volume import --format raw disk.img")
	odd := slices.Concat(disk[:4*mib+1], make([]byte, 511))
	check(odd, "raw", "head -c 4194305 raw > disk.img; kelpie volume import disk.img")
	check(odd, "raw", "cat disk.img | kelpie volume import -")

	d.sh("cp raw disk.img; truncate -s 4T disk.img; cat raw >> disk.img; kelpie volume import disk.img huge --copies 1")
	d.Verify("huge", 4<<40, disk)
	d.fails("kelpie volume import raw huge --copies 1", "already exists")
	d.fails("kelpie volume import raw wide", "3 zones")
	d.fails(": | kelpie volume import - x --copies 1", "empty")
	d.fails("tar cz raw | kelpie volume import - x --copies 1", "archive", "--format raw")
	d.fails(convert+"vdi; kelpie volume import disk.img x --copies 1 --format qcow2", "vdi, not qcow2")
	d.fails("k=$(which kelpie); PATH=/nowhere $k volume import disk.img x --copies 1", "qemu-utils")
	d.leaves("disk.img raw")
}

// watchOpens returns a function that reports whether a file was opened since it
// was last called.
func watchOpens(t *testing.T, path string) func() bool {
	fd, err := unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC)
	rig.Check(t, err)
	t.Cleanup(func() { _ = unix.Close(fd) })
	_, err = unix.InotifyAddWatch(fd, path, unix.IN_OPEN)
	rig.Check(t, err)
	return func() bool {
		n, _ := unix.Read(fd, make([]byte, 64<<10))
		return n > 0
	}
}

// S6: an image leads to no other file unless the operator says so.
func TestImportOfImagesThatNameOtherFiles(t *testing.T) {
	t.Parallel()
	d, disk := newDesk(t, rig.NewCluster(t, 1).Any()), guestDisk()
	descriptor := "version=1\nCID=1\nparentCID=ffffffff\ncreateType=\"monolithicFlat\"\nRW 24576 FLAT \"" + d.dir + "/secret\" 0\n"
	d.put("descriptor", []byte(descriptor))
	// A sparse VMDK of no capacity stands for the descriptor inside it.
	wrapper := make([]byte, 2048)
	copy(wrapper, "KDMV\x01")
	binary.LittleEndian.PutUint64(wrapper[28:], 1)
	binary.LittleEndian.PutUint64(wrapper[36:], 2)
	copy(wrapper[512:], descriptor)
	d.put("wrapper", wrapper)
	d.put("raw", disk)

	for i, create := range []string{
		`qemu-img create -f qcow2 -F raw -b "$PWD/secret" image`,
		`qemu-img create -f qcow2 -o compat=0.10 -F raw -b secret image`,
		`qemu-img create -f qcow -F raw -b secret image`,
		`qemu-img create -f qed -F raw -b secret image`,
		`qemu-img convert -O qcow2 -o data_file=secret,data_file_raw=on raw image`,
		`qemu-img convert -O vmdk raw secret; qemu-img create -f vmdk -F vmdk -b secret image`,
		`cp descriptor image`,
		`{ echo "# Disk DescriptorFile"; cat descriptor; } > image`,
		`cp wrapper image`,
	} {
		d.sh("cp raw secret; " + create)
		opened, name := watchOpens(t, filepath.Join(d.dir, "secret")), fmt.Sprint("v", i)
		for _, how := range []string{"kelpie volume import image", "gzip < image | kelpie volume import -"} {
			d.fails(how+" "+name+" --copies 1", "names the", `secret"`, "--follow")
		}
		d.fails("cat image | kelpie volume import - "+name+" --copies 1 --follow", "by name")
		if opened() {
			t.Fatalf("the file was opened after: %s", create)
		}
		d.sh(`cd /; kelpie volume import "$OLDPWD/image" "$1" --copies 1 --follow`, name)
		if d.holds(name, disk); !opened() {
			t.Fatal("the watch misses an open")
		}
	}

	d.sh("qemu-img create -f vpc image 12M")
	differencing := d.get("image")
	differencing[63] = 4
	d.put("image", differencing)
	d.fails("kelpie volume import image x --copies 1 --follow", "differencing")
}

// S7, for imports: bad input and interruptions leave nothing.
func TestFailedImportLeavesNothing(t *testing.T) {
	t.Parallel()
	d := newDesk(t, rig.NewCluster(t, 1).Any())
	d.put("raw", guestDisk())
	const convert = "qemu-img convert -f raw raw image -O "
	const flip = "; printf damage | dd of=image bs=1 seek=$((%s)) conv=notrunc status=none"
	for _, create := range []string{
		"gzip -1 < raw > image", "xz -0 < raw > image", "zstd < raw > image", convert + "qcow2", convert + "qcow2 -c",
		convert + "vmdk", convert + "vmdk -o subformat=streamOptimized", convert + "vpc", convert + "vhdx", convert + "vdi",
	} {
		d.fails(create+"; truncate -s $(($(stat -c %s image) * 2 / 3)) image; kelpie volume import image a --copies 1", "cut short")
		d.fails("zstd < image | kelpie volume import - a --copies 1", "cut short")
	}
	for _, create := range []string{
		"gzip -1 < raw > image" + fmt.Sprintf(flip, "30000"),
		"xz -0 < raw > image" + fmt.Sprintf(flip, "30000"),
		"zstd < raw > image" + fmt.Sprintf(flip, "30000"),
		"{ gzip -1 < raw; echo and some more text; } > image",
		convert + "qcow2" + fmt.Sprintf(flip, "4 * 65536 + 2"), // In a table of clusters.
		convert + "vpc -o subformat=fixed" + fmt.Sprintf(flip, "$(stat -c %s image) - 480"),
		convert + "vpc -o subformat=fixed; tail -c 1M image > end; mv end image",
	} {
		d.fails(create+"; kelpie volume import image a --copies 1", "damaged")
	}

	half := rig.Pattern(1, 9*mib)
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGKILL} {
		command := d.stall("volume import - a --copies 1", half)
		wantVolumes(t, d.Node, "[]")
		command.Signal(signal)
		if result := command.Wait(); signal != syscall.SIGKILL {
			result.Want(t, 1, "interrupted", "no volume")
		}
		d.sh("kelpie volume create a 1M --copies 1; kelpie volume delete a --yes")
	}
	command := d.stall("volume import - a --copies 1", half)
	d.Kill()
	command.Wait().Want(t, 1, "broke off")
	d.Start()
	d.awaitNoLoad()
	wantVolumes(t, d.Node, "[]")
	d.leaves("image raw")
}

// stall starts a command on a pipe that gives it some input and then stays silent.
// When it returns, the node has taken all but the last few MiB.
func (d desk) stall(command string, input []byte) *rig.Process {
	d.t.Helper()
	path := filepath.Join(rig.Dir(d.t), "pipe")
	rig.Check(d.t, unix.Mkfifo(path, 0o600))
	p := rig.Start(d.t, d.argv("exec kelpie "+command+` < "$1"`, path)...)
	pipe, err := os.OpenFile(path, os.O_WRONLY, 0)
	rig.Check(d.t, err)
	d.t.Cleanup(func() { _ = pipe.Close() })
	_, err = pipe.Write(input)
	rig.Check(d.t, err)
	return p
}

func (d desk) awaitNoLoad() {
	d.t.Helper()
	rig.Await(d.t, "the load to be undone", func() bool {
		list := d.Try("volume", "list", "--all", "--json")
		return list.Code == 0 && !strings.Contains(list.Stdout, "importing") && !strings.Contains(list.Stdout, "snapshot receive")
	})
}
