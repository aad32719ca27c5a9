// Package image reads and writes the files that hold disk images. It handles raw
// images itself, and leaves the others to qemu-img and qemu-nbd.
//
// An image is not trusted. Its format is told here and stated to QEMU, and it may
// lead to no other file unless the operator allows that.
package image

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// Format is the name of a format, as the operator writes it.
type Format string

// Raw is the bytes of a disk and nothing else.
const Raw Format = "raw"

// The formats that QEMU reads for us.
const (
	qcow      Format = "qcow"
	qcow2     Format = "qcow2"
	qed       Format = "qed"
	vmdk      Format = "vmdk"
	vdi       Format = "vdi"
	vhd       Format = "vhd"
	vhdx      Format = "vhdx"
	parallels Format = "parallels"
)

// The compressions, which hold another format.
const (
	gzipped Format = "gzip"
	bzipped Format = "bzip2"
	xzipped Format = "xz"
	zstded  Format = "zstd"
)

// The formats that Read can be held to, and that Create makes.
var (
	Readable = []Format{Raw, qcow2, vmdk, vdi, vhd, vhdx, qcow, qed, parallels}
	Writable = []Format{Raw, qcow2, vmdk, vdi, vhd, vhdx}
)

const (
	sectorSize = 512
	// headSize is how much of a file tells its format.
	headSize = 4096
	// rawAdvice ends a refusal that rests on what a file looks like.
	rawAdvice = "If it is a raw disk that only looks like one, add --format raw."
)

// ParseFormat finds a name among some formats. It takes QEMU's names too.
func ParseFormat(name string, among []Format) (Format, error) {
	for _, f := range among {
		if strings.EqualFold(name, string(f)) || strings.EqualFold(name, f.driver()) {
			return f, nil
		}
	}
	return "", fmt.Errorf("%q is not one of %s", name, Join(among, ", "))
}

// Join writes formats with a separator between them.
func Join(formats []Format, separator string) string {
	var names []string
	for _, f := range formats {
		names = append(names, string(f))
	}
	return strings.Join(names, separator)
}

// driver returns QEMU's name for the format.
func (f Format) driver() string {
	if f == vhd {
		return "vpc"
	}
	return string(f)
}

func (f Format) compresses() bool {
	return slices.Contains([]Format{gzipped, bzipped, xzipped, zstded}, f)
}

// signature is what a kind of file has at an offset.
type signature struct {
	offset int
	magic  string
}

func (s signature) in(head []byte) bool {
	return len(head) >= s.offset+len(s.magic) && string(head[s.offset:][:len(s.magic)]) == s.magic
}

// formats is in order: the first that matches counts.
var formats = []struct {
	signature
	format Format
}{
	{signature{0, "\x1f\x8b\x08"}, gzipped},
	{signature{0, "\xfd7zXZ\x00"}, xzipped},
	{signature{0, "\x28\xb5\x2f\xfd"}, zstded},
	{signature{0, "\x50\x2a\x4d\x18"}, zstded}, // pzstd starts with a skippable frame.
	{signature{0, "QFI\xfb\x00\x00\x00\x01"}, qcow},
	{signature{0, "QFI\xfb"}, qcow2},
	{signature{0, "QED\x00"}, qed},
	{signature{0, vmdkMagic}, vmdk},
	{signature{0, oldVMDKMagic}, vmdk},
	{signature{0, "# Disk DescriptorFile"}, vmdk},
	{signature{0, vhdCookie}, vhd},
	{signature{0, "vhdxfile"}, vhdx},
	{signature{0, "WithoutFreeSpace"}, parallels},
	{signature{0, "WithouFreSpacExt"}, parallels},
	{signature{64, "\x7f\x10\xda\xbe"}, vdi},
}

// strangers are files that people take for images. As raw disks they would be
// imported without complaint, and not boot.
var strangers = []struct {
	signature
	what, advice string
}{
	{signature{0, "KELPSNAP"}, "a snapshot stream", "Restore it with: kelpie snapshot receive NAME < FILE"},
	{signature{257, "ustar"}, "a tar or OVA archive", "Unpack it, and import the disk inside."},
	{signature{0, "PK\x03\x04"}, "a zip archive", "Unpack it, and import the disk inside."},
	{signature{0, "7z\xbc\xaf\x27\x1c"}, "a 7z archive", "Unpack it, and import the disk inside."},
	{signature{0, "\x04\x22\x4d\x18"}, "an lz4 file", "Pipe it through lz4 -dc, and import -."},
}

var (
	bzip2Start = regexp.MustCompile(`\ABZh[1-9]1AY&SY`)
	// A VMDK descriptor need not start with its usual comment.
	descriptorStart = regexp.MustCompile(`\A(\s*#.*\n)*\s*version\s*=\s*\d\s`)
)

// detect tells a format by the start of a file. A fixed VHD is Raw by that.
func detect(head []byte) (Format, error) {
	for _, f := range formats {
		if f.in(head) {
			return f.format, nil
		}
	}
	for _, s := range strangers {
		if s.in(head) {
			return "", fmt.Errorf("it is %s, not a disk image\n%s\n%s", s.what, s.advice, rawAdvice)
		}
	}
	switch {
	case bzip2Start.Match(head):
		return bzipped, nil
	case descriptorStart.Match(head):
		return vmdk, nil
	}
	return Raw, nil
}

// cutShort and damaged are the errors for a file that is not what it was made as.
func cutShort(f Format, why string, args ...any) error {
	return fmt.Errorf("the %s file is cut short: %s\nFetch or copy it again.", f, fmt.Sprintf(why, args...))
}

func damaged(f Format, why any) error {
	return fmt.Errorf("the %s file is damaged or cut short: %v\nFetch or copy it again.", f, why)
}
