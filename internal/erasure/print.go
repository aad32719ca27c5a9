package erasure

import "encoding/binary"

// PrintSize is the length of a fingerprint.
const PrintSize = 8

// modulus holds the lower coefficients of an irreducible polynomial of degree 8 over
// GF(256), the highest first.
const modulus = 0xc778d80888eda7be

// multiples has the modulus times each element of the field.
var multiples = func() (table [256]uint64) {
	for x := range table {
		for shift := 0; shift < 64; shift += 8 {
			table[x] |= uint64(multiply(byte(x), byte(uint64(modulus)>>shift))) << shift
		}
	}
	return table
}()

// AppendPrint appends a block's fingerprint: its remainder as a polynomial over the
// code's own field. That is linear, so the fingerprints of a stripe decode just as its
// blocks do. A disk that has missed some writes can then tell which of its blocks are
// stale, though no other disk holds them.
func AppendPrint(to, block []byte) []byte {
	var remainder uint64
	for _, b := range block {
		remainder = (remainder<<8 | uint64(b)) ^ multiples[remainder>>56]
	}
	return binary.BigEndian.AppendUint64(to, remainder)
}

// multiply works in GF(256) modulo x^8 + x^4 + x^3 + x^2 + 1, as the code does.
func multiply(a, b byte) (product byte) {
	for ; b != 0; b >>= 1 {
		product ^= a * (b & 1)
		a = a<<1 ^ 0x1d*(a>>7)
	}
	return product
}
