package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/kelpie/kelpie/internal/buffer"
)

const headerSize = 20

var errMalformed = errors.New("malformed frame")

type kind uint16

const (
	kindHello kind = iota + 1
	kindRequest
	kindReply
	kindError // A reply whose head is the text of an error.
	kindPing
	kindPong
)

// header starts a frame. The head and the body follow it.
type header struct {
	kind       kind
	op         Op
	head, body uint32 // Their sizes.
	id         uint64 // Pairs a reply with its request.
}

// limits are the largest head and body that a reader accepts.
type limits struct{ head, body uint32 }

var messageLimits = limits{head: MaxHead, body: MaxBody}

// frame is a frame to be sent. The sizes in its header are not yet filled in.
type frame struct {
	kind kind
	op   Op
	id   uint64
	head []byte
	body [][]byte
}

func errorFrame(id uint64, err error) frame {
	text := err.Error()
	return frame{kind: kindError, id: id, head: []byte(text[:min(len(text), MaxHead)])}
}

func (f frame) bodySize() (n int) {
	for _, part := range f.body {
		n += len(part)
	}
	return n
}

func (f frame) check(l limits) error {
	if len(f.head) > int(l.head) || f.bodySize() > int(l.body) {
		return fmt.Errorf("a message with a head of %d bytes and a body of %d is over the limits of %d and %d",
			len(f.head), f.bodySize(), l.head, l.body)
	}
	return nil
}

// writeTo writes the header and head as one, so that they share a TLS record.
func (f frame) writeTo(w io.Writer) error {
	start := buffer.Get(headerSize + len(f.head))
	defer start.Release()
	binary.LittleEndian.PutUint16(start.Bytes[0:], uint16(f.kind))
	binary.LittleEndian.PutUint16(start.Bytes[2:], uint16(f.op))
	binary.LittleEndian.PutUint32(start.Bytes[4:], uint32(len(f.head)))
	binary.LittleEndian.PutUint32(start.Bytes[8:], uint32(f.bodySize()))
	binary.LittleEndian.PutUint64(start.Bytes[12:], f.id)
	copy(start.Bytes[headerSize:], f.head)
	if _, err := w.Write(start.Bytes); err != nil {
		return err
	}
	for _, part := range f.body {
		if _, err := w.Write(part); err != nil {
			return err
		}
	}
	return nil
}

// decoder reads frames. It reads no further than the frame that is asked for.
type decoder struct {
	r       io.Reader
	scratch [headerSize]byte
}

// header reads and checks the next header. It allocates nothing.
func (d *decoder) header(l limits) (header, error) {
	b := d.scratch[:]
	if _, err := io.ReadFull(d.r, b); err != nil {
		return header{}, err
	}
	h := header{
		kind: kind(binary.LittleEndian.Uint16(b[0:])),
		op:   Op(binary.LittleEndian.Uint16(b[2:])),
		head: binary.LittleEndian.Uint32(b[4:]),
		body: binary.LittleEndian.Uint32(b[8:]),
		id:   binary.LittleEndian.Uint64(b[12:]),
	}
	switch h.kind {
	case kindRequest, kindReply:
	case kindHello, kindError:
		l.body = 0
	case kindPing, kindPong:
		l = limits{}
	default:
		return header{}, h.unexpected()
	}
	if h.head > l.head || h.body > l.body {
		return header{}, fmt.Errorf("%w: it claims a head of %d bytes and a body of %d", errMalformed, h.head, h.body)
	}
	return h, nil
}

// message reads what follows h. Before each piece of a body that has several,
// it calls progress, if that is not nil.
func (d *decoder) message(h header, progress func()) (Message, error) {
	var m Message
	if h.head > 0 {
		m.Head = make([]byte, h.head)
		if _, err := io.ReadFull(d.r, m.Head); err != nil {
			return Message{}, err
		}
	}
	if h.body > 0 {
		m.Body = buffer.Get(int(h.body))
	}
	for rest := m.Bytes(); len(rest) > 0; {
		if progress != nil && h.body > pieceSize {
			progress()
		}
		n, err := io.ReadFull(d.r, rest[:min(len(rest), pieceSize)])
		if err != nil {
			m.Body.Release()
			return Message{}, err
		}
		rest = rest[n:]
	}
	return m, nil
}

func (h header) unexpected() error {
	return fmt.Errorf("%w: kind %d has no place here", errMalformed, h.kind)
}
