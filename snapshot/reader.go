package snapshot

import (
	"bufio"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/klauspost/compress/zstd"
)

// Reader reads a stream.
type Reader struct {
	source source
	in     io.Reader
	header Header
	chain  chain
	order  order
	buffer []byte
	err    error // Next returns it from then on.
}

// source remembers a failure of the input, to tell it from damage that the
// decompressor has found.
type source struct {
	io.Reader
	count int64
	err   error
}

func (s *source) Read(p []byte) (int, error) {
	n, err := s.Reader.Read(p)
	if s.count += int64(n); err != nil && !errors.Is(err, io.EOF) {
		s.err = err
	}
	return n, err
}

// NewReader reads a stream's header. The stream must be all that r holds.
func NewReader(r io.Reader) (*Reader, error) {
	s := &Reader{source: source{Reader: bufio.NewReaderSize(r, bufferSize)}}
	s.in = &s.source
	if err := s.readPreamble(); err != nil {
		return nil, err
	}
	kind, e, err := s.readHead()
	if err != nil {
		return nil, err
	}
	if kind != kindHeader || e.Offset != 0 || e.Length < 0 || e.Length > maxHeader {
		return nil, s.damaged(errors.New("it does not start with a header"))
	}
	text, err := s.summed(int(e.Length))
	if err != nil {
		return nil, err
	}
	if err := json.Unmarshal(text, &s.header); err != nil {
		return nil, s.damaged(err)
	}
	if err := s.order.begin(s.header.Size); err != nil {
		return nil, s.damaged(err)
	}
	return s, nil
}

func (r *Reader) readPreamble() error {
	p, err := r.summed(preambleSize)
	switch start := string(r.buffer[:min(r.source.count, int64(len(magic)))]); {
	case r.source.err != nil:
		return err
	case start == "":
		return fmt.Errorf("%w: it is empty", ErrFormat)
	case !strings.HasPrefix(magic, start):
		return ErrFormat
	case err != nil:
		return err
	}
	if v := binary.BigEndian.Uint32(p[len(magic):]); v != version {
		return fmt.Errorf("%w: it has version %d, and this release reads version %d", ErrVersion, v, version)
	}
	switch compression := binary.BigEndian.Uint32(p[len(magic)+4:]); compression {
	case plain:
		return nil
	case compressed:
		// With no concurrency the decoder has no goroutines, and needs no closing.
		r.header.Compressed = true
		r.in, err = zstd.NewReader(&r.source, zstd.WithDecoderConcurrency(1),
			zstd.WithDecoderMaxWindow(maxWindow), zstd.WithDecoderMaxMemory(maxWindow))
		return err
	default:
		return fmt.Errorf("%w: it has compression %d", ErrVersion, compression)
	}
}

// Header says what the stream holds.
func (r *Reader) Header() Header { return r.header }

// Size returns the volume's size. If the header lacks it, it is 0 until Next has
// returned io.EOF.
func (r *Reader) Size() int64 { return r.order.size }

// Next returns the next extent, whose data is valid until the next call. Extents
// ascend and do not overlap. It returns io.EOF if the stream was whole, and
// nothing followed it.
func (r *Reader) Next() (Extent, error) {
	var e Extent
	if r.err == nil {
		e, r.err = r.next()
	}
	if r.err != nil {
		return Extent{}, r.err
	}
	return e, nil
}

func (r *Reader) next() (Extent, error) {
	kind, e, err := r.readHead()
	switch {
	case err != nil:
		return e, err
	case kind == kindEnd && e.Length == 0:
		return e, r.finish(e.Offset)
	case kind != kindZero && (kind != kindData || e.Length > maxData):
		return e, r.damaged(fmt.Errorf("it has a %q record of %d bytes", kind, e.Length))
	}
	if err := r.order.add(e.Offset, e.Length); err != nil {
		return e, r.damaged(err)
	}
	if kind == kindData {
		e.Data, err = r.summed(int(e.Length))
	}
	return e, err
}

func (r *Reader) finish(size int64) error {
	if err := r.order.finish(size); err != nil {
		return r.damaged(err)
	}
	switch _, err := io.ReadFull(r.in, make([]byte, 1)); {
	case r.source.err != nil:
		return r.source.err
	case errors.Is(err, io.EOF):
		return io.EOF
	default:
		return r.damaged(errors.New("it does not end with its last record"))
	}
}

func (r *Reader) readHead() (kind string, e Extent, err error) {
	p, err := r.summed(headSize)
	if err != nil {
		return "", e, err
	}
	return string(p[:4]), Extent{Offset: int64(binary.BigEndian.Uint64(p[4:])), Length: int64(binary.BigEndian.Uint64(p[12:]))}, nil
}

// summed reads n bytes, and checks them against the checksum that follows.
func (r *Reader) summed(n int) ([]byte, error) {
	r.buffer = slices.Grow(r.buffer[:0], n+sumSize)[:n+sumSize]
	switch _, err := io.ReadFull(r.in, r.buffer); {
	case err != nil && r.source.err != nil:
		return nil, r.source.err
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return nil, fmt.Errorf("%w: it ends after %d bytes", ErrTruncated, r.source.count)
	case err != nil:
		return nil, r.damaged(err)
	case r.chain.next(r.buffer[:n]) != [sumSize]byte(r.buffer[n:]):
		return nil, r.damaged(errors.New("a checksum is wrong"))
	}
	return r.buffer[:n:n], nil
}

func (r *Reader) damaged(cause error) error {
	return fmt.Errorf("%w in its first %d bytes: %s", ErrDamaged, r.source.count, cause.Error())
}
