package image

import (
	"bytes"
	"errors"
	"fmt"
)

// A VHD ends with a footer of one sector. Unless it is fixed, it also starts with one.
const (
	vhdCookie = "conectix"

	vhdSizeAt, vhdTypeAt, vhdSumAt = 48, 60, 64
	vhdFixed, vhdDifferencing      = 2, 4
)

// errDifferencing is for what QEMU would read as if its parent held only zeros.
var errDifferencing = errors.New("it is a differencing image, whose backing file QEMU cannot follow\n" +
	"Merge it into its parent with Hyper-V, and import that.")

func isVHDFooter(p []byte) bool { return len(p) == sectorSize && bytes.HasPrefix(p, []byte(vhdCookie)) }

// checkFixedVHD checks the footer of a file of this length.
func checkFixedVHD(footer []byte, length int64) error {
	var sum uint32
	for at, b := range footer {
		if at < vhdSumAt || at >= vhdSumAt+4 {
			sum += uint32(b)
		}
	}
	var why string
	switch size := be.Uint64(footer[vhdSizeAt:]); {
	case ^sum != be.Uint32(footer[vhdSumAt:]):
		why = "its footer's checksum is wrong"
	case be.Uint32(footer[vhdTypeAt:]) != vhdFixed:
		why = "it has lost its header"
	case size != uint64(length-sectorSize):
		why = fmt.Sprintf("it has %d bytes of a disk of %d", length-sectorSize, size)
	default:
		return nil
	}
	return fmt.Errorf("%w %s", damaged(vhd, why), rawAdvice)
}

func (i *inspection) vhd() {
	switch head := i.read(0, sectorSize); {
	case be.Uint32(head[vhdTypeAt:]) == vhdDifferencing:
		i.fail(errDifferencing)
	case !isVHDFooter(i.text(uint64(i.size-sectorSize), sectorSize)) && !i.device:
		i.fail(cutShort(vhd, "its footer is missing"))
	}
}
