package snapshot

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"runtime"

	"github.com/klauspost/compress/zstd"
)

const (
	// bufferSize gathers small records into fewer system calls.
	bufferSize = 256 << 10
	// window is zstd's own choice at its default level.
	window = 2 << 20
	// maxCompressors keep up with 10 Gbit/s. Each holds several windows.
	maxCompressors = 8
)

var zeroBlock [blockSize]byte

// Writer writes a stream. Offsets and lengths must be multiples of 512, and each
// extent must lie past the one before.
type Writer struct {
	out         *bufio.Writer
	compressor  *zstd.Encoder // It is nil in a plain stream.
	incremental bool
	chain       chain
	order       order
	zeros       Extent // Held back, since the next may continue it.
}

// NewWriter starts a stream, and writes its header to w at once.
func NewWriter(w io.Writer, header Header) (*Writer, error) {
	s := &Writer{out: bufio.NewWriterSize(w, bufferSize), incremental: header.Base != nil}
	if err := s.order.begin(header.Size); err != nil {
		return nil, err
	}
	text, err := json.Marshal(header)
	if err != nil {
		return nil, err
	}
	if len(text) > maxHeader {
		return nil, fmt.Errorf("the header has %d bytes, and the limit is %d", len(text), maxHeader)
	}
	if err := s.start(w, header.Compressed); err != nil {
		return nil, err
	}
	if err := s.record(kindHeader, 0, int64(len(text)), text); err != nil {
		return nil, err
	}
	if err := s.out.Flush(); err != nil || s.compressor == nil {
		return s, err
	}
	return s, s.compressor.Flush()
}

// start writes the preamble, and has what follows compressed if it is to be.
func (w *Writer) start(out io.Writer, compress bool) (err error) {
	preamble := binary.BigEndian.AppendUint32([]byte(magic), version)
	if !compress {
		return w.summed(binary.BigEndian.AppendUint32(preamble, plain))
	}
	if err := w.summed(binary.BigEndian.AppendUint32(preamble, compressed)); err != nil {
		return err
	}
	if err := w.out.Flush(); err != nil {
		return err
	}
	w.compressor, err = zstd.NewWriter(out, zstd.WithWindowSize(window), zstd.WithConcurrentBlocks(true),
		zstd.WithEncoderConcurrency(min(runtime.GOMAXPROCS(0), maxCompressors)))
	w.out.Reset(w.compressor)
	return err
}

// Write adds an extent of any length. Blocks of zeros in it take no space.
func (w *Writer) Write(e Extent) error {
	if e.Data != nil && int64(len(e.Data)) != e.Length {
		return fmt.Errorf("an extent of %d bytes has %d bytes of data", e.Length, len(e.Data))
	}
	if err := w.order.add(e.Offset, e.Length); err != nil {
		return err
	}
	if e.Data == nil {
		return w.zero(e.Offset, e.Length)
	}
	for off, p := e.Offset, e.Data; len(p) > 0; {
		var err error
		n, zero := run(off, p)
		if zero {
			err = w.zero(off, int64(n))
		} else {
			err = w.data(off, p[:n])
		}
		if err != nil {
			return err
		}
		off, p = off+int64(n), p[n:]
	}
	return nil
}

// run measures the blocks at the start of p that all are zeros, or all are not.
// It stops at a multiple of maxData, so a record lies within one object.
func run(off int64, p []byte) (n int, zero bool) {
	p = p[:min(int64(len(p)), maxData-off%maxData)]
	for n < len(p) {
		block := p[n:min(len(p), n+blockSize-int((off+int64(n))%blockSize))]
		isZero := bytes.Equal(block, zeroBlock[:len(block)])
		if n > 0 && isZero != zero {
			break
		}
		n, zero = n+len(block), isZero
	}
	return n, zero
}

func (w *Writer) data(off int64, p []byte) error {
	if err := w.flushZeros(); err != nil {
		return err
	}
	return w.record(kindData, off, int64(len(p)), p)
}

func (w *Writer) zero(off, length int64) (err error) {
	if !w.incremental {
		return nil
	}
	if w.zeros.Offset+w.zeros.Length != off {
		err = w.flushZeros()
		w.zeros.Offset = off
	}
	w.zeros.Length += length
	return err
}

func (w *Writer) flushZeros() error {
	zeros := w.zeros
	if w.zeros = (Extent{}); zeros.Length == 0 {
		return nil
	}
	return w.record(kindZero, zeros.Offset, zeros.Length, nil)
}

// Finish marks the stream as whole, and gives the volume's size. Call it only if
// nothing has failed: a stream that lacks it is refused as cut short.
func (w *Writer) Finish(size int64) error {
	if err := w.order.finish(size); err != nil {
		return err
	}
	if err := w.flushZeros(); err != nil {
		return err
	}
	if err := w.record(kindEnd, size, 0, nil); err != nil {
		return err
	}
	if err := w.out.Flush(); err != nil || w.compressor == nil {
		return err
	}
	return w.compressor.Close()
}

// Close frees the Writer. It neither finishes the stream nor closes its output.
func (w *Writer) Close() {
	if w.compressor != nil {
		w.compressor.Reset(nil)
	}
}

func (w *Writer) record(kind string, off, length int64, body []byte) error {
	head := append(make([]byte, 0, headSize), kind...)
	head = binary.BigEndian.AppendUint64(head, uint64(off))
	head = binary.BigEndian.AppendUint64(head, uint64(length))
	if err := w.summed(head); err != nil || body == nil {
		return err
	}
	return w.summed(body)
}

func (w *Writer) summed(p []byte) error {
	sum := w.chain.next(p)
	_, _ = w.out.Write(p) // The next write repeats the error.
	_, err := w.out.Write(sum[:])
	return err
}
