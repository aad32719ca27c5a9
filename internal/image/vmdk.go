package image

import (
	"bytes"
	"regexp"
)

const (
	vmdkMagic    = "KDMV"
	oldVMDKMagic = "COWD"
	// maxDescriptor is the most that QEMU reads of a VMDK descriptor.
	maxDescriptor = 1 << 20
)

var (
	vmdkParent = regexp.MustCompile(`parentFileNameHint(?:\s*=\s*"([^"]{0,1000})")?`)
	vmdkExtent = regexp.MustCompile(`(?m)^\s*(?:RW|RDONLY|NOACCESS)\s[^"\n]*"([^"\n]{0,1000})"`)
)

func (i *inspection) vmdk() {
	magic := string(i.text(0, len(vmdkMagic)))
	if magic != vmdkMagic && magic != oldVMDKMagic {
		i.vmdkExtents(0)
		return
	}
	// QEMU looks for a parent in the second sector, wherever the descriptor is.
	h, descriptors := i.read(0, sectorSize), []uint64{sectorSize}
	if capacity, descriptor := le.Uint64(h[12:]), le.Uint64(h[28:])*sectorSize; magic == vmdkMagic {
		if descriptors = append(descriptors, descriptor); capacity == 0 {
			i.vmdkExtents(descriptor) // It is only a wrapper for that.
		}
	}
	for _, off := range descriptors {
		text, _, _ := bytes.Cut(i.text(off, maxDescriptor), []byte{0})
		if parent := vmdkParent.FindSubmatch(text); parent != nil {
			i.names("backing file", parent[1])
		}
	}
}

func (i *inspection) vmdkExtents(descriptor uint64) {
	var name []byte
	if extent := vmdkExtent.FindSubmatch(i.text(descriptor, maxDescriptor)); extent != nil {
		name = extent[1]
	}
	i.elsewhere = true
	i.names("data file", name)
}

// vmdkGrains requires all the data of a sparse extent, which QEMU cannot map apart
// from its descriptor. Everything here counts in sectors.
func (i *inspection) vmdkGrains() {
	const compressed, zeroGrain, maxEntries = 1 << 16, 1, 512
	h := i.read(0, sectorSize)
	capacity, grain, entries := le.Uint64(h[12:]), uint64(le.Uint32(h[20:])), uint64(le.Uint32(h[44:]))
	if le.Uint32(h[8:])&compressed != 0 || grain == 0 || entries == 0 || entries > maxEntries {
		return // QEMU fails on what is missing of these.
	}
	for at, directory := uint64(0), le.Uint64(h[56:])*sectorSize; at < capacity && i.err == nil; at, directory = at+entries*grain, directory+4 {
		table := uint64(le.Uint32(i.read(directory, 4)))
		if table == 0 {
			continue
		}
		for off, p := at, i.read(table*sectorSize, 4*entries); len(p) > 0 && off < capacity; off, p = off+grain, p[4:] {
			if sector := uint64(le.Uint32(p)); sector > zeroGrain {
				i.need(sector*sectorSize, min(grain, capacity-off)*sectorSize)
			}
		}
	}
}
