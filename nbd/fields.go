package nbd

// fields takes apart the data of an option or of its reply. Reading past the end
// yields zeros and is remembered, so that the caller checks only once.
type fields struct {
	rest  []byte
	short bool
}

func (f *fields) number(size int) (n uint64) {
	for _, b := range f.take(uint64(size)) {
		n = n<<8 | uint64(b)
	}
	return n
}

func (f *fields) uint16() uint16 { return uint16(f.number(2)) }
func (f *fields) uint32() uint32 { return uint32(f.number(4)) }
func (f *fields) uint64() uint64 { return f.number(8) }

// string takes a string that follows its 32-bit length.
func (f *fields) string() string { return string(f.take(f.number(4))) }

func (f *fields) take(n uint64) []byte {
	if n > uint64(len(f.rest)) {
		f.rest, f.short = nil, true
		return nil
	}
	taken := f.rest[:n]
	f.rest = f.rest[n:]
	return taken
}

// exact reports whether the data held what was taken, and no more.
func (f *fields) exact() bool { return !f.short && len(f.rest) == 0 }

func appendString(b []byte, s string) []byte {
	return append(be.AppendUint32(b, uint32(len(s))), s...)
}
