package replica

import (
	"bytes"
	"encoding/binary"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// A stripe's parity cannot be computed while one of its blocks is lost. So a write to the
// rest of the stripe puts a marker in that block's place. The marker is coded like any data,
// which gives the new write its full redundancy, and a read that finds it fails as it would
// have before.
//
// A marker names its cluster and its own address. So no guest writes one by chance, not even
// by copying the disks of a cluster into a volume.

const markerPrefix = "kelpie: this block was lost\x00\x00\x00\x00\x00"

// lostMarker returns the marker for a block of the view's object.
func (v view) lostMarker(block int) []byte {
	p := append(make([]byte, 0, ids.BlockSize), markerPrefix...)
	for _, field := range []uint64{uint64(v.state.Cluster), uint64(v.key.Volume), uint64(v.key.Index), uint64(block)} {
		p = binary.LittleEndian.AppendUint64(p, field)
	}
	return p[:ids.BlockSize]
}

func mayBeMarker(contents []byte) bool { return string(contents[:len(markerPrefix)]) == markerPrefix }

// isMarker reports whether contents stand for a lost block of the view's object.
func (v view) isMarker(block int, contents []byte) bool {
	return mayBeMarker(contents) && bytes.Equal(contents, v.lostMarker(block))
}

// markersIn returns the stripes in which a layer of this disk's shard has a marker.
func (d *Disk) markersIn(v view, layer ids.Layer) (stripes store.Blocks, _ error) {
	if v.code == nil || int(v.key.Shard) >= v.code.K {
		return stripes, nil
	}
	sums, err := d.store.Sums(v.key, layer)
	if err != nil {
		return stripes, err
	}
	for stripe, sum := range sums {
		block := stripe*v.code.K + int(v.key.Shard)
		if sum.Kind() == store.Data && sum == store.SumOf(v.key, stripe, v.lostMarker(block)) {
			stripes.Set(stripe)
		}
	}
	return stripes, nil
}

// mayHaveMarker reports whether a change is worth a closer look.
func mayHaveMarker(c store.Change) bool {
	for _, e := range c.Extents {
		for i := 0; e.Kind == store.Data && i < e.Count; i++ {
			if mayBeMarker(blockOf(e.Data, i)) {
				return true
			}
		}
	}
	return false
}
