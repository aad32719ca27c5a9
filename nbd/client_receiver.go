package nbd

import (
	"bufio"
	"cmp"
)

// maxClientExtents is the most that the protocol advises a server to send at once.
// The client ignores any more.
const maxClientExtents = 1 << 20

// receiver decodes replies. It checks each length against the request before it
// acts on it, and an error from any of its methods ends the connection.
type receiver struct {
	link       *link
	in         *bufio.Reader
	structured bool
}

func (r *receiver) run() error {
	for {
		b, err := r.next(4)
		if err != nil {
			return err
		}
		switch magic := be.Uint32(b); {
		case magic == magicSimpleReply:
			err = r.simpleReply()
		case magic == magicChunk && r.structured:
			err = r.chunk()
		default:
			err = violation("a reply starts with %#x", magic)
		}
		if err != nil {
			return err
		}
	}
}

// next returns the next n bytes, which are valid until the next read.
func (r *receiver) next(n int) ([]byte, error) {
	b, err := r.in.Peek(n)
	if err == nil {
		_, err = r.in.Discard(n)
	}
	return b, err
}

func (r *receiver) simpleReply() error {
	b, err := r.next(simpleReplySize - 4)
	if err != nil {
		return err
	}
	c, err := r.link.find(be.Uint64(b[4:]))
	if err != nil {
		return err
	}
	if number := be.Uint32(b); number != 0 {
		c.err = newReplyError(errorOfNumber(number), nil)
	} else if c.command == cmdRead && !r.structured {
		if err := r.data(c, c.offset, c.length); err != nil {
			return err
		}
	}
	return r.finish(c)
}

func (r *receiver) finish(c *call) error {
	if c.err == nil {
		if err := c.verify(); err != nil {
			return err
		}
	}
	r.link.finish(c)
	return nil
}

func (r *receiver) chunk() error {
	b, err := r.next(chunkSize - 4)
	if err != nil {
		return err
	}
	done, kind, length := be.Uint16(b)&chunkDone != 0, be.Uint16(b[2:]), be.Uint32(b[12:])
	c, err := r.link.find(be.Uint64(b[4:]))
	if err != nil {
		return err
	}
	switch {
	case kind == chunkNone && length == 0 && done:
	case kind == chunkData && length > 8:
		err = r.dataChunk(c, length-8)
	case kind == chunkHole && length == 12:
		err = r.holeChunk(c)
	case kind == chunkBlockStatus && length%extentSize == 4 && length <= maxPayload+4:
		err = r.statusChunk(c, int(length/extentSize))
	case kind&chunkErrorBit != 0 && length <= maxOption:
		err = r.errorChunk(c, int(length))
	default:
		err = violation("a reply has a chunk of type %d and %d bytes", kind, length)
	}
	if err != nil || !done {
		return err
	}
	return r.finish(c)
}

func (r *receiver) dataChunk(c *call, length uint32) error {
	b, err := r.next(8)
	if err != nil {
		return err
	}
	return r.data(c, be.Uint64(b), length)
}

func (r *receiver) data(c *call, offset uint64, length uint32) error {
	s, err := c.cover(offset, length)
	if err != nil {
		return err
	}
	for s.start < s.end {
		// Taking what is buffered first spares moving it to the front.
		b, err := r.next(min(s.end-s.start, cmp.Or(r.in.Buffered(), clientReadAhead)))
		if err != nil {
			return err
		}
		c.fill(s.start, b)
		s.start += len(b)
	}
	return nil
}

func (r *receiver) holeChunk(c *call) error {
	b, err := r.next(12)
	if err != nil {
		return err
	}
	s, err := c.cover(be.Uint64(b), be.Uint32(b[8:]))
	if err == nil {
		c.clear(s)
	}
	return err
}

func (r *receiver) statusChunk(c *call, count int) error {
	b, err := r.next(4)
	if err != nil {
		return err
	}
	wanted := be.Uint32(b) == c.contextID
	if c.command != cmdBlockStatus || wanted && c.extents != nil {
		return violation("a reply has extents that were not asked for")
	}
	left := int64(c.length)
	for range count {
		if b, err = r.next(extentSize); err != nil {
			return err
		}
		e := Extent{Length: int64(be.Uint32(b)), Flags: be.Uint32(b[4:])}
		if e.Length == 0 {
			return violation("a reply has an empty extent")
		}
		if wanted && left > 0 && len(c.extents) < maxClientExtents {
			e.Length = min(e.Length, left)
			left -= e.Length
			c.extents = append(c.extents, e)
		}
	}
	return nil
}

func (r *receiver) errorChunk(c *call, length int) error {
	b, err := r.next(length)
	if err != nil {
		return err
	}
	f := fields{rest: b}
	number := f.uint32()
	message := f.take(f.number(2))
	if f.short || number == 0 {
		return violation("a reply has a malformed error")
	}
	if c.err == nil {
		c.err = newReplyError(errorOfNumber(number), message)
	}
	return nil
}
