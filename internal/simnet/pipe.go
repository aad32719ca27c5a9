package simnet

import (
	"sync"
	"time"

	"github.com/kelpie/kelpie/internal/buffer"
)

// window is how much a connection holds unread, each way, before writes wait.
const window = 512 << 10

// segment is one write, or the end of the stream.
type segment struct {
	data   *buffer.Buffer
	unread []byte
	end    error     // What the reader gets here: io.EOF, or a reset.
	due    time.Time // When it arrives. Zero while it is stalled.
}

// pipe is one direction of a connection.
type pipe struct {
	link               *link
	segments           []segment
	size, mss          int
	readable, writable sync.Cond
}

func newPipe(n *Net, l *link, mss int) *pipe {
	p := &pipe{link: l, mss: mss}
	p.readable.L, p.writable.L = &n.mu, &n.mu
	return p
}

func (p *pipe) write(b []byte) {
	data := buffer.Get(len(b))
	p.size += copy(data.Bytes, b)
	p.link.from.sent += int64(len(b))
	p.push(segment{data: data, unread: data.Bytes})
}

// finish ends the stream, behind whatever is on its way.
func (p *pipe) finish(end error) { p.push(segment{end: end}) }

func (p *pipe) push(s segment) {
	if p.passes(s) {
		s.due = time.Now().Add(p.link.delay())
	}
	p.segments = append(p.segments, s)
	if len(p.segments) == 1 {
		p.readable.Broadcast()
	}
}

func (p *pipe) passes(s segment) bool {
	return !p.link.cut && (p.link.limit == 0 || min(len(s.unread), p.mss) <= p.link.limit)
}

// read takes what has arrived. If that is nothing, next is when more will.
func (p *pipe) read(b []byte) (n int, next time.Time, end error) {
	now := time.Now()
	for n < len(b) && len(p.segments) > 0 {
		s := &p.segments[0]
		if !s.arrived(now) {
			next = s.due
			break
		}
		if s.end != nil {
			end = s.end
			break
		}
		copied := copy(b[n:], s.unread)
		n += copied
		if s.unread = s.unread[copied:]; len(s.unread) == 0 {
			s.data.Release()
			*s = segment{}
			p.segments = p.segments[1:]
		}
	}
	if n > 0 {
		p.size -= n
		p.link.to.received += int64(n)
		p.writable.Broadcast()
	}
	return n, next, end
}

func (s *segment) arrived(now time.Time) bool { return !s.due.IsZero() && !s.due.After(now) }

// resume sends the stalled segments on, if the link is whole.
func (p *pipe) resume() {
	for i := range p.segments {
		if s := &p.segments[i]; s.due.IsZero() && p.passes(*s) {
			s.due = time.Now().Add(p.link.delay())
		}
	}
}

// last returns the segment that was written last, or an empty one.
func (p *pipe) last() segment {
	if len(p.segments) == 0 {
		return segment{}
	}
	return p.segments[len(p.segments)-1]
}

func (p *pipe) discard() {
	for _, s := range p.segments {
		s.data.Release()
	}
	p.segments, p.size = nil, 0
}
