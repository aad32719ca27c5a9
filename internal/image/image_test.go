package image_test

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/kelpie/kelpie/internal/image"
	"github.com/kelpie/kelpie/snapshot"
	"github.com/kelpie/kelpie/test/rig"
)

const (
	kib, mib = 1 << 10, 1 << 20
	diskSize = 40 * mib
)

// disk has data far apart, so that it needs several tables.
func disk() []byte {
	p := make([]byte, diskSize)
	for i, off := range []int{0, 5*mib - 512, 17 * mib, diskSize - 70*kib} {
		copy(p[off:], rig.Pattern(byte(i), 35*kib))
		copy(p[off+35*kib:], bytes.Repeat([]byte("kelpie "), 5*kib))
	}
	return p
}

func write(t *testing.T, path string, p []byte) string {
	t.Helper()
	rig.Check(t, os.WriteFile(path, p, 0o600))
	return path
}

func load(t *testing.T, path string) []byte {
	t.Helper()
	p, err := os.ReadFile(path)
	rig.Check(t, err)
	return p
}

// read returns the first diskSize bytes or so of an image, and how many were handed over.
func read(t *testing.T, source image.Source) (p []byte, info image.Info, handed int64, err error) {
	source.Progress = func(string, int64, int64) {}
	p = make([]byte, diskSize+mib)
	info, err = image.Read(t.Context(), source, func(e snapshot.Extent) error {
		if handed += e.Length; handed > 2*diskSize {
			return errors.New("too much was read")
		}
		copy(p[min(e.Offset, int64(len(p))):], e.Data)
		return nil
	})
	return p[:min(info.Size, int64(len(p)))], info, handed, err
}

func readFile(t *testing.T, path string, follow bool) ([]byte, error) {
	t.Helper()
	f, err := os.Open(path)
	rig.Check(t, err)
	defer f.Close()
	p, _, _, err := read(t, image.Source{Input: f, Path: path, Follow: follow})
	return p, err
}

// QEMU reads past the end of a file as zeros, in tables and in data alike.
func TestACutImageFailsUnlessNothingWasLost(t *testing.T) {
	want := disk()
	raw := write(t, filepath.Join(t.TempDir(), "raw"), want)
	for _, options := range []string{
		"qcow2", "qcow2 -c", "qcow2 -o compat=0.10,cluster_size=4k", "qcow2 -o extended_l2=on", "qcow", "qed", "parallels",
		"vmdk", "vmdk -o subformat=streamOptimized", "vdi", "vpc -o force_size=on", "vhdx -o block_size=1M",
	} {
		t.Run(options, func(t *testing.T) {
			t.Parallel()
			path := filepath.Join(t.TempDir(), "image")
			rig.Run(t, slices.Concat([]string{"qemu-img", "convert", "-f", "raw", "-O"}, strings.Fields(options), []string{raw, path})...)
			size := len(load(t, path))
			cuts := []int{size, size - 1, size - 512, size - 40*kib, 72, 600, 4 * kib, 64*kib + 8, 192 * kib, 256*kib + 8, size / 3, size / 2, size * 3 / 4}
			slices.SortFunc(cuts, func(a, b int) int { return b - a })
			for _, cut := range slices.DeleteFunc(cuts, func(cut int) bool { return cut > size }) {
				rig.Check(t, os.Truncate(path, int64(cut)))
				got, err := readFile(t, path, false)
				if err == nil && !bytes.Equal(got, want) {
					t.Errorf("the first %d of %d bytes were read as another disk", cut, size)
				} else if err != nil && (cut == size || !strings.Contains(err.Error(), "cut short")) {
					t.Errorf("the first %d of %d bytes gave: %v", cut, size, err)
				}
			}
		})
	}
}

func TestEveryCutOfACompressedFileFails(t *testing.T) {
	raw := write(t, filepath.Join(t.TempDir(), "raw"), append(rig.Pattern(1, 12), make([]byte, 8180)...))
	for _, program := range []string{"gzip", "bzip2", "xz", "zstd"} {
		packed := []byte(rig.Run(t, program, "-c", raw))
		for cut := 10; cut <= len(packed); cut++ {
			_, err := image.Read(t.Context(), image.Source{Input: bytes.NewReader(packed[:cut]), Progress: func(string, int64, int64) {}},
				func(snapshot.Extent) error { return nil })
			if whole := cut == len(packed); whole != (err == nil) || (!whole && !strings.Contains(err.Error(), "cut short")) {
				t.Fatalf("%d of %d bytes from %s gave: %v", cut, len(packed), program, err)
			}
		}
	}
}

// A pipe is read in objects, and its last sector may be a footer.
func TestAPipeOfAnyLength(t *testing.T) {
	data := rig.Pattern(1, 8*mib+2*kib)
	for _, size := range []int{1, 511, 512, 513, 4*mib - 1, 4 * mib, 4*mib + 1, 4*mib + 512, 4*mib + 1023, 4*mib + 1024, 8*mib + 1025} {
		got, _, _, err := read(t, image.Source{Input: bytes.NewReader(data[:size])})
		if want := slices.Concat(data[:size], make([]byte, -size&511)); err != nil || !bytes.Equal(got, want) {
			t.Errorf("%d bytes came back as %d others: %v", size, len(got), err)
		}
	}
}

func TestHolesAreNotRead(t *testing.T) {
	for _, format := range []string{"raw", "qcow2", "vmdk", "vdi", "vhdx", "vpc"} {
		path := filepath.Join(t.TempDir(), "image")
		rig.Run(t, "qemu-img", "create", "-f", format, path, "20G")
		rig.Run(t, "qemu-io", "-f", format, "-c", "write 10G 4k", path)
		f, err := os.Open(path)
		rig.Check(t, err)
		_, info, handed, err := read(t, image.Source{Input: f})
		if err := cmp.Or(err, f.Close()); err != nil || info.Size < 20<<30 || handed == 0 || handed > 32*mib {
			t.Errorf("of %d bytes in %s, %d were read: %v", info.Size, format, handed, err)
		}
	}
}

func TestFollowedFilesMustBeWholeToo(t *testing.T) {
	want := disk()
	for named, create := range map[string]string{
		"base":          "qemu-img convert -O qcow2 raw base && qemu-img create -f qcow2 -F qcow2 -b base top.vmdk",
		"data":          "qemu-img convert -O qcow2 -o data_file=data raw top.vmdk",
		"top-flat.vmdk": "qemu-img convert -O vmdk -o subformat=monolithicFlat raw top.vmdk",
		"top-s001.vmdk": "qemu-img convert -O vmdk -o subformat=twoGbMaxExtentSparse raw top.vmdk",
	} {
		dir := t.TempDir()
		write(t, filepath.Join(dir, "raw"), want)
		rig.Run(t, "env", "-C", dir, "sh", "-c", create)
		top, other := filepath.Join(dir, "top.vmdk"), filepath.Join(dir, named)
		if got, err := readFile(t, top, true); err != nil || !bytes.Equal(got, want) {
			t.Errorf("by way of %s it is another disk: %v", named, err)
		}
		rig.Check(t, os.Truncate(other, int64(len(load(t, other))-4*kib)))
		if _, err := readFile(t, top, true); err == nil || !strings.Contains(err.Error(), "cut short") {
			t.Errorf("with %s cut: %v", named, err)
		}
	}
}

func TestSaveLeavesAloneAFileThatCameMeanwhile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "image")
	target, err := image.NewTarget(path)
	rig.Check(t, err)
	err = target.Save(t.Context(), image.Disk{Format: image.Raw, Size: mib, Next: func() (snapshot.Extent, error) {
		write(t, path, []byte("precious"))
		return snapshot.Extent{}, io.EOF
	}})
	if left, _ := os.ReadDir(filepath.Dir(path)); err == nil || string(load(t, path)) != "precious" || len(left) != 1 {
		t.Fatalf("saving gave %v, and left %v", err, left)
	}
}
