package store

import (
	"encoding/binary"

	"github.com/zeebo/xxh3"

	"github.com/kelpie/kelpie/internal/ids"
)

// Everything but a block of data is stored in a frame: a checksum of 8 bytes, a
// length of 4, and a payload of that length.
const frameHeader = 12

var le = binary.LittleEndian

// newFrame starts a frame in buf, which may be nil, for its payload to be
// appended.
func newFrame(buf []byte) []byte { return append(buf[:0], make([]byte, frameHeader)...) }

// finishFrame fills in a frame's header.
func finishFrame(frame []byte, salt uint64) []byte {
	le.PutUint32(frame[8:], uint32(len(frame)-frameHeader))
	le.PutUint64(frame, xxh3.HashSeed(frame[8:], salt))
	return frame
}

// frameSize returns the size that a header claims for its whole frame.
func frameSize(header []byte) int64 { return frameHeader + int64(le.Uint32(header[8:])) }

// openFrame returns the payload of the frame that p starts with, if it is whole.
func openFrame(p []byte, salt uint64) (payload decoder, ok bool) {
	if len(p) < frameHeader || frameSize(p) > int64(len(p)) {
		return decoder{}, false
	}
	p = p[:frameSize(p)]
	return decoder{rest: p[frameHeader:]}, le.Uint64(p) == xxh3.HashSeed(p[8:], salt)
}

// decoder reads fields. Past the end it gives zeros, and notes that it did.
type decoder struct {
	rest  []byte
	short bool
}

func (d *decoder) more() bool { return len(d.rest) > 0 && !d.short }

func (d *decoder) bytes(n int) []byte {
	if n > len(d.rest) {
		d.rest, d.short = nil, true
		return make([]byte, 8)
	}
	p := d.rest[:n]
	d.rest = d.rest[n:]
	return p
}

func (d *decoder) u8() uint8   { return d.bytes(1)[0] }
func (d *decoder) u16() uint16 { return le.Uint16(d.bytes(2)) }
func (d *decoder) u32() uint32 { return le.Uint32(d.bytes(4)) }
func (d *decoder) u64() uint64 { return le.Uint64(d.bytes(8)) }

const (
	keySize     = 17
	versionSize = 16
)

func appendKey(p []byte, k Key) []byte {
	p = le.AppendUint64(p, uint64(k.Volume))
	p = le.AppendUint32(p, uint32(k.Group))
	p = le.AppendUint32(p, uint32(k.Index))
	return append(p, byte(k.Shard))
}

func (d *decoder) key() Key {
	return Key{ids.Volume(d.u64()), ids.Group(d.u32()), ids.Index(d.u32()), ids.Shard(d.u8())}
}

func appendVersion(p []byte, v ids.Version) []byte {
	return le.AppendUint64(le.AppendUint64(p, uint64(v.Generation)), v.Seq)
}

func (d *decoder) version() ids.Version {
	return ids.Version{Generation: ids.Generation(d.u64()), Seq: d.u64()}
}

func appendSums(p []byte, sums []Sum) []byte {
	for _, sum := range sums {
		p = le.AppendUint64(p, uint64(sum))
	}
	return p
}

func (d *decoder) sums(into []Sum) {
	for i := range into {
		into[i] = Sum(d.u64())
	}
}

// wholeBlocks rounds n up to where direct I/O may end.
func wholeBlocks(n int) int { return (n + ids.BlockSize - 1) &^ (ids.BlockSize - 1) }

// padded returns a frame with zeros up to the end of its last block.
func padded(frame []byte) []byte {
	return append(frame, make([]byte, wholeBlocks(len(frame))-len(frame))...)
}
