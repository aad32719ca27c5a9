package nbd

import (
	"cmp"
	"slices"
	"sync"
)

// maxSpans bounds the bookkeeping for a read whose chunks come out of order. It
// allows a largest read to come sector by sector.
const maxSpans = maxPayload / minBlock

// call is a request in flight on the client.
type call struct {
	header
	payload   *buffer // A copy of what is written, which the sender releases.
	contextID uint32  // The meta context whose extents are wanted.

	// These belong to the receiver until done is closed.
	done    chan struct{}
	err     error
	extents []Extent
	spans   []span // What the reply to a read has covered.

	mu   sync.Mutex
	data []byte // The caller's buffer, or nil once the caller has left.
}

// span is a range within a read.
type span struct{ start, end int }

func (c *call) abandon() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.data = nil
}

// fill copies p into the caller's buffer, if the caller is still there.
func (c *call) fill(at int, p []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.data != nil {
		copy(c.data[at:], p)
	}
}

// clear zeroes s in the caller's buffer, if the caller is still there.
func (c *call) clear(s span) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.data != nil {
		clear(c.data[s.start:s.end])
	}
}

// cover notes that the reply holds length bytes at offset, and returns their place.
func (c *call) cover(offset uint64, length uint32) (span, error) {
	start := offset - c.offset // An offset before the read wraps around, to far past it.
	if c.command != cmdRead || length == 0 || length > c.length || start > uint64(c.length-length) {
		return span{}, violation("a reply holds %d bytes at %d, which were not asked for", length, offset)
	}
	s := span{int(start), int(start) + int(length)}
	switch last := len(c.spans) - 1; {
	case last >= 0 && c.spans[last].end == s.start:
		c.spans[last].end = s.end
	case len(c.spans) == maxSpans:
		return span{}, violation("the reply to a read is in more than %d pieces", maxSpans)
	default:
		c.spans = append(c.spans, s)
	}
	return s, nil
}

// verify returns an error if a reply that claims success is not a full answer.
func (c *call) verify() error {
	switch {
	case c.command == cmdRead && !c.coveredOnce():
		return violation("the reply to a read has gaps or overlaps")
	case c.command == cmdBlockStatus && len(c.extents) == 0:
		return violation("the reply to a block status request has no extents")
	}
	return nil
}

func (c *call) coveredOnce() bool {
	slices.SortFunc(c.spans, func(a, b span) int { return cmp.Compare(a.start, b.start) })
	end := 0
	for _, s := range c.spans {
		if s.start != end {
			return false
		}
		end = s.end
	}
	return end == int(c.length)
}
