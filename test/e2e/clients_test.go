package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/kelpie/kelpie/test/rig"
)

// Each client writes through one node and checks through the next.
func TestClientsThroughEveryNode(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, 3)
	clients := []struct {
		name string
		test func(t *testing.T, here, there string)
	}{
		{"qemu-img", testQemuImg}, {"qemu-io", testQemuIO}, {"nbdinfo", testNbdinfo},
		{"nbdcopy", testNbdcopy}, {"fio", testFio}, {"nbdsh", testNbdsh},
	}
	for i, here := range c.Nodes {
		there := c.Nodes[(i+1)%len(c.Nodes)]
		for transport, uri := range map[string]func(*rig.Node, string) string{"unix": (*rig.Node).URI, "tcp": (*rig.Node).TCPURI} {
			for _, client := range clients {
				volume := client.name + "." + here.Name + "." + transport
				here.Run("volume", "create", volume, "24M")
				t.Run(volume, func(t *testing.T) { client.test(t, uri(here, volume), uri(there, volume)) })
			}
		}
	}
}

// sparseImage makes a raw image of 24 MiB, with data from 3 to 9 MiB and in its
// last one.
func sparseImage(t *testing.T) string {
	f, err := os.Create(filepath.Join(rig.Dir(t), "image"))
	rig.Check(t, err)
	defer f.Close()
	_, err = f.WriteAt(rig.Pattern(1, 6*mib), 3*mib)
	rig.Check(t, err)
	_, err = f.WriteAt(rig.Pattern(2, mib), 23*mib)
	rig.Check(t, err)
	return f.Name()
}

func testQemuImg(t *testing.T, here, there string) {
	image := sparseImage(t)
	rig.Run(t, "qemu-img", "convert", "-n", "-f", "raw", "-O", "raw", image, here)
	rig.Run(t, "qemu-img", "compare", "-f", "raw", "-F", "raw", image, there)

	var extents []struct {
		Start, Length int64
		Zero          bool
	}
	rig.Check(t, json.Unmarshal([]byte(rig.Run(t, "qemu-img", "map", "-f", "raw", "--output=json", there)), &extents))
	var data []int64
	for _, e := range extents {
		if !e.Zero {
			data = append(data, e.Start, e.Start+e.Length)
		}
	}
	if want := []int64{3 * mib, 9 * mib, 23 * mib, 24 * mib}; !slices.Equal(data, want) {
		t.Fatalf("the map has data between %v, not %v", data, want)
	}
}

func testQemuIO(t *testing.T, here, there string) {
	qemuIO(t, here,
		"write -P 1 0 12M",
		"write -P 2 1 1",
		"write -P 3 4194000 1000", // Across two objects.
		"write -f -P 4 8191 4098",
		"write -z 20001 9000",
		"write -z -u 5M 1M",
		"discard 8M 4M",
		"write -P 5 25165823 1",
		"flush")
	qemuIO(t, there,
		"read -P 1 0 1", "read -P 2 1 1", "read -P 1 2 8189", "read -P 4 8191 4098", "read -P 1 12289 7712",
		"read -P 0 20001 9000", "read -P 1 29001 4164999", "read -P 3 4194000 1000", "read -P 1 4195000 1047880",
		"read -P 0 5M 1M", "read -P 1 6M 2M", "read -P 0 8M 16777215", "read -P 5 25165823 1")
}

func testNbdinfo(t *testing.T, here, _ string) {
	info := rig.Run(t, "nbdinfo", here)
	multiConn := fmt.Sprint("can_multi_conn: ", strings.HasPrefix(here, "nbd+unix"))
	rig.Contains(t, info, "export-size: 25165824", "base:allocation", "is_read_only: false", multiConn,
		"can_flush: true", "can_fua: true", "can_trim: true", "can_zero: true", "can_fast_zero: true", "can_cache: true",
		"block_size_minimum: 512", "block_size_preferred: 4096", "block_size_maximum: 33554432")
	rig.Contains(t, rig.Run(t, "nbdinfo", "--map", here), "0 25165824 3 hole,zero")
}

func testNbdcopy(t *testing.T, here, there string) {
	image := sparseImage(t)
	qemuIO(t, here, "write -P 9 0 4M") // The image's holes must replace this.
	rig.Run(t, "nbdcopy", "--flush", "--connections=4", "--threads=4", image, here)
	rig.Run(t, "nbdcopy", there, image+".copy")
	rig.Run(t, "cmp", image, image+".copy")
}

func testFio(t *testing.T, here, there string) {
	job := []string{
		"fio", "--name=verify", "--ioengine=nbd", "--rw=randwrite", "--bsrange=512-128k", "--iodepth=16",
		"--size=12M", "--verify=crc32c", "--verify_fatal=1", "--verify_state_save=0",
	}
	rig.Run(t, append(job, "--uri="+here)...)
	rig.Run(t, append(job, "--uri="+there, "--verify_only")...)
}

const nbdshScript = `
import errno, os
def refused(code, call, *args):
    try:
        call(*args)
    except nbd.Error as e:
        assert e.errnum == code, e
    else:
        assert False, args

h.set_strict_mode(0)
size = h.get_size()
refused(errno.ENOSPC, h.pwrite, b"x" * 1024, size - 512)
refused(errno.EINVAL, h.pread, 1024, size - 512)
refused(errno.EINVAL, h.trim, 1024, size)

# Neighbours within a block, all in flight at once, must not undo each other.
model = bytearray(os.urandom(64 * 1000))
start = 4 * 1024 * 1024 - 32001
cookies = [h.aio_pwrite(nbd.Buffer.from_bytearray(model[i:i+1000]), start + i) for i in range(0, len(model), 1000)]
while h.aio_in_flight() > 0:
    h.poll(-1)
assert all(h.aio_command_completed(c) for c in cookies)
h.zero(5001, start + 77, nbd.CMD_FLAG_NO_HOLE | nbd.CMD_FLAG_FUA)
model[77:5078] = bytes(5001)
h.cache(4096, 0)
assert h.pread(len(model), start) == model

other = nbd.NBD()
other.set_strict_mode(0)
other.set_request_structured_replies(False)
other.connect_uri(there)
assert other.pread(len(model), start) == model
other.shutdown()
h.shutdown()
`

func testNbdsh(t *testing.T, here, there string) {
	// nbdsh runs the first python3 on the path, and only the system's has libnbd.
	rig.Need(t, "nbdsh")
	rig.Run(t, "env", "PATH=/usr/bin:"+os.Getenv("PATH"), "nbdsh", "-u", here, "-c", "there = '"+there+"'", "-c", nbdshScript)
}
