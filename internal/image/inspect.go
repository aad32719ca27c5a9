package image

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/kelpie/kelpie/internal/parallel"
)

const (
	// maxName is the most that is shown of a file name found in an image.
	maxName = 1024
	// maxTable is the largest top table that QEMU allows a qcow2 image.
	maxTable = 32 << 20
)

var be, le = binary.BigEndian, binary.LittleEndian

// inspection reads an image's headers, before QEMU sees it: qemu-img info would
// open some of the files that they name. It also looks for tables that lie past the
// end of the file, which QEMU reads as zeros and so as a disk with nothing on it.
type inspection struct {
	file
	format Format
	err    error // The first failure. Reads after it give zeros.

	// outside describes another file that the image names.
	outside string
	// elsewhere is set if the image's own data is in other files.
	elsewhere bool
	// checkable is set if qemu-img check would find nothing wrong with a sound image.
	checkable bool
	// stored, unless nil, is all that may not be zeros.
	stored []parallel.Range
}

func inspect(f file, format Format) (*inspection, error) {
	i := &inspection{file: f, format: format}
	switch format {
	case qcow:
		i.qcow()
	case qcow2:
		i.qcow2()
	case qed:
		i.qed()
	case vmdk:
		i.vmdk()
	case vdi:
		i.need(uint64(le.Uint32(i.read(0x158, 4))), 0)
	case vhd:
		i.vhd()
	case vhdx:
		i.vhdx()
	case parallels:
		i.need(64, 4*uint64(le.Uint32(i.read(32, 4))))
	}
	return i, i.err
}

func (i *inspection) fail(err error) { i.err = cmp.Or(i.err, err) }

// need fails unless the file has a range.
func (i *inspection) need(off, length uint64) bool {
	i.fail(i.reaches(i.format, off, length))
	return i.err == nil
}

func (i *inspection) read(off, length uint64) []byte {
	p := make([]byte, length)
	if i.need(off, length) {
		i.fail(i.readFull(p, int64(off)))
	}
	return p
}

// text returns what the file has of a range.
func (i *inspection) text(off uint64, length int) []byte {
	p, err := i.peek(int64(off), length)
	i.fail(err)
	return p
}

func (i *inspection) names(what string, name []byte) {
	if i.outside = "a " + what; len(name) > 0 {
		i.outside = fmt.Sprintf("the %s %q", what, name)
	}
}

// qcowBacking reads the fields that both versions of qcow share.
func (i *inspection) qcowBacking(h []byte, encryption uint32) {
	if off := be.Uint64(h[8:]); off != 0 {
		i.names("backing file", i.text(off, int(min(be.Uint32(h[16:]), maxName))))
	}
	if encryption != 0 {
		i.fail(errors.New("it is encrypted\nDecrypt it with qemu-img convert, and import the result."))
	}
}

// qcowTables requires the top table, and each table that it points to.
func (i *inspection) qcowTables(off, entries, mask, tableSize uint64) {
	if entries > maxTable/8 {
		i.fail(damaged(i.format, "its top table is too large"))
		return
	}
	for top := i.read(off, 8*entries); len(top) > 0 && i.err == nil; top = top[8:] {
		if table := be.Uint64(top) & mask; table != 0 {
			i.need(table, tableSize)
		}
	}
}

func (i *inspection) qcow() {
	h := i.read(0, 48)
	i.qcowBacking(h, be.Uint32(h[36:]))
	size, clusterBits, tableBits := be.Uint64(h[24:]), h[32]%32, h[33]%32
	span := uint64(1) << (clusterBits + tableBits)
	i.qcowTables(be.Uint64(h[40:]), (size+span-1)/span, 1<<64-1, 8<<tableBits)
}

func (i *inspection) qcow2() {
	const dirty, dataFile, offsetMask = 1 << 0, 1 << 2, 0x00ff_ffff_ffff_fe00
	h := i.read(0, 104)
	i.qcowBacking(h, be.Uint32(h[32:]))
	var features uint64
	if version := be.Uint32(h[4:]); version >= 3 {
		features = be.Uint64(h[72:])
	}
	if i.elsewhere = features&dataFile != 0; i.elsewhere {
		i.names("data file", i.qcow2DataFile(uint64(be.Uint32(h[100:]))))
	}
	// A dirty image has counts that are out of date, which harms no reader.
	i.checkable = features&dirty == 0
	i.qcowTables(be.Uint64(h[40:]), uint64(be.Uint32(h[36:])), offsetMask, 1<<(be.Uint32(h[20:])%32))
}

// qcow2DataFile looks for the name among the header's extensions.
func (i *inspection) qcow2DataFile(off uint64) []byte {
	for p := i.text(off, headSize); len(p) >= 8; {
		length := uint64(be.Uint32(p[4:]))
		if string(p[:4]) == "DATA" {
			return p[8:min(8+length, uint64(len(p)))]
		}
		p = p[min(8+(length+7)&^7, uint64(len(p))):]
	}
	return nil
}

func (i *inspection) qed() {
	const backed = 1 << 0
	if h := i.read(0, 64); le.Uint64(h[16:])&backed != 0 {
		i.names("backing file", i.text(uint64(le.Uint32(h[56:])), int(min(le.Uint32(h[60:]), maxName))))
	}
}
