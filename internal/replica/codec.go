package replica

import (
	"encoding/binary"
	"errors"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

var errMalformed = errors.New("malformed replica message")

// message is anything that goes on the wire. It names its fields once, in
// order, and the codec either writes or reads them. Each is a varint.
type message interface{ fields(*codec) }

// pointer lets generic code call fields on a *T.
type pointer[T any] interface {
	*T
	message
}

type codec struct {
	buf      []byte
	decoding bool
	bad      bool
}

func encode(prefix []byte, m message) []byte {
	c := codec{buf: prefix}
	m.fields(&c)
	return c.buf
}

func decode(buf []byte, m message) error {
	c := codec{buf: buf, decoding: true}
	if m.fields(&c); c.bad || len(c.buf) > 0 {
		return errMalformed
	}
	return nil
}

func number[T ~uint8 | ~uint16 | ~uint32 | ~uint64 | ~int](c *codec, p *T) {
	if !c.decoding {
		c.buf = binary.AppendUvarint(c.buf, uint64(*p))
		return
	}
	v, n := binary.Uvarint(c.buf)
	if n <= 0 || uint64(T(v)) != v || T(v) < 0 {
		c.bad = true
		return
	}
	*p, c.buf = T(v), c.buf[n:]
}

// upTo is a number that a decoder refuses past limit.
func upTo(c *codec, p *int, limit int) {
	if number(c, p); c.decoding && *p > limit {
		*p, c.bad = 0, true
	}
}

func flag(c *codec, p *bool) {
	var n int
	if *p {
		n = 1
	}
	if upTo(c, &n, 1); c.decoding {
		*p = n == 1
	}
}

// list grows only as its items arrive, whatever length the message claims.
func list[T any](c *codec, p *[]T, item func(*codec, *T)) {
	n := len(*p)
	number(c, &n)
	for i := 0; i < n && !c.bad; i++ {
		if c.decoding {
			*p = append(*p, *new(T))
		}
		item(c, &(*p)[i])
	}
}

func version(c *codec, v *ids.Version) {
	number(c, &v.Generation)
	number(c, &v.Seq)
}

func blocks(c *codec, b *store.Blocks) {
	some := !b.Empty()
	flag(c, &some)
	for i := 0; some && i < len(b); i++ {
		number(c, &b[i])
	}
}

func span(c *codec, block, count *int) {
	upTo(c, block, ids.BlocksPerObject)
	upTo(c, count, ids.BlocksPerObject-*block)
}

func extent(c *codec, e *store.Extent) {
	span(c, &e.Block, &e.Count)
	number(c, &e.Kind)
}

func info(c *codec, i *store.Info) {
	version(c, &i.Version)
	flag(c, &i.Undo)
	list(c, &i.Layers, func(c *codec, l *store.LayerInfo) {
		number(c, &l.ID)
		number(c, &l.Digest)
	})
}

// payload appends the data of extents to parts, in their order.
func payload(parts [][]byte, extents []store.Extent) [][]byte {
	for _, e := range extents {
		if e.Kind == store.Data {
			parts = append(parts, e.Data)
		}
	}
	return parts
}

// attach is the reverse of payload.
func attach(extents []store.Extent, body []byte) error {
	return attachAll([]writeRequest{{Extents: extents}}, body)
}

func attachAll(writes []writeRequest, body []byte) error {
	for _, q := range writes {
		for i, e := range q.Extents {
			if e.Kind != store.Data {
				continue
			}
			n := e.Count * ids.BlockSize
			if n > len(body) {
				return errMalformed
			}
			q.Extents[i].Data, body = body[:n], body[n:]
		}
	}
	if len(body) > 0 {
		return errMalformed
	}
	return nil
}
