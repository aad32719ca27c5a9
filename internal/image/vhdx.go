package image

import (
	"math/bits"

	"github.com/kelpie/kelpie/internal/parallel"
)

// The ids of a VHDX's regions and of its metadata items, as they are stored.
const (
	vhdxBlockTable = "\x66\x77\xc2\x2d\x23\xf6\x00\x42\x9d\x64\x11\x5e\x9b\xfd\x4a\x08"
	vhdxMetadata   = "\x06\xa2\x7c\x8b\x90\x47\x9a\x4b\xb8\xfe\x57\x5f\x05\x0f\x88\x6e"
	vhdxParameters = "\x37\x67\xa1\xca\x36\xfa\x43\x4d\xb3\xb6\x33\xf0\xaa\x44\xe7\x6b"
	vhdxDiskSize   = "\x24\x42\xa5\x2f\x1b\xcd\x76\x48\xb2\x11\x5d\xbe\xd8\x3b\xf4\xb8"
	vhdxSectorSize = "\x1d\xbf\x41\x81\x6f\xa9\x09\x47\xba\x47\xf2\x33\xa8\xfa\xab\x5f"
)

const (
	vhdxRegionsAt = 192 << 10
	vhdxTableSize = 64 << 10
	vhdxEntrySize = 32
	// Blocks are at multiples of vhdxUnit, and at least that large.
	vhdxUnit    = 1 << 20
	vhdxMaxSize = 64 << 40
)

// vhdx finds the blocks that are stored. QEMU cannot say, and would have us read
// every zero of the disk.
func (i *inspection) vhdx() {
	const hasParent = 1 << 1
	regions := i.read(vhdxRegionsAt, vhdxTableSize)
	region := func(id string) uint64 { return le.Uint64(i.vhdxEntry(regions[16:], id)) }
	metadata := region(vhdxMetadata)
	items := i.read(metadata, vhdxTableSize)
	item := func(id string, length uint64) []byte {
		return i.read(metadata+uint64(le.Uint32(i.vhdxEntry(items[32:], id))), length)
	}
	parameters, size, sector := item(vhdxParameters, 8), le.Uint64(item(vhdxDiskSize, 8)), uint64(le.Uint32(item(vhdxSectorSize, 4)))
	switch block := uint64(le.Uint32(parameters)); {
	case le.Uint32(parameters[4:])&hasParent != 0:
		i.fail(errDifferencing)
	case block < vhdxUnit || bits.OnesCount64(block) != 1 || sector < sectorSize || size > vhdxMaxSize:
		i.fail(damaged(vhdx, "its sizes make no sense"))
	default:
		i.vhdxBlocks(region(vhdxBlockTable), size, block, sector<<23/block)
	}
}

// vhdxEntry returns what follows an id in a table.
func (i *inspection) vhdxEntry(table []byte, id string) []byte {
	for ; len(table) >= vhdxEntrySize; table = table[vhdxEntrySize:] {
		if string(table[:len(id)]) == id {
			return table[len(id):]
		}
	}
	i.fail(damaged(vhdx, "a table lacks an entry"))
	return make([]byte, vhdxEntrySize)
}

// vhdxBlocks reads the block table, in which another kind of entry follows each chunk.
func (i *inspection) vhdxBlocks(table, size, block, chunk uint64) {
	const stateMask, present = 7, 6
	i.stored = []parallel.Range{}
	for off := uint64(0); off < size && i.err == nil; table += 8 * (chunk + 1) {
		for entries := i.read(table, 8*min(chunk, (size-off+block-1)/block)); len(entries) > 0; entries, off = entries[8:], off+block {
			if entry, length := le.Uint64(entries), min(block, size-off); entry&stateMask >= present {
				i.need(entry&^(vhdxUnit-1), length)
				i.stored = append(i.stored, parallel.Range{Offset: int64(off), Length: int64(length)})
			}
		}
	}
}
