package wire

import (
	"net"
	"sync/atomic"

	"github.com/kelpie/kelpie/internal/buffer"
)

// pieceSize is the most that one system call reads. It fits a core's cache.
const pieceSize = 256 << 10

type traffic struct{ sent, received atomic.Int64 }

// socket lies under TLS, which would otherwise make a system call for each
// record of 16 KiB. It holds no buffer while the connection is idle.
type socket struct {
	net.Conn
	traffic *traffic
	heard   atomic.Bool // Set whenever bytes arrive.
	outbox  *outbox     // If set, it takes all writes.

	// These belong to the goroutine that reads.
	bulk   bool // Much is known to be on its way.
	filled bool // The last read filled its buffer, so more is likely waiting.
	ahead  *buffer.Buffer
	unread []byte // The end of ahead.
}

func (s *socket) Read(p []byte) (int, error) {
	if s.ahead == nil {
		if !s.bulk && !s.filled {
			return s.receive(p)
		}
		ahead := buffer.Get(pieceSize)
		n, err := s.receive(ahead.Bytes)
		if n == 0 {
			ahead.Release()
			return 0, err
		}
		s.ahead, s.unread = ahead, ahead.Bytes[:n]
	}
	n := copy(p, s.unread)
	if s.unread = s.unread[n:]; len(s.unread) == 0 {
		s.ahead.Release()
		s.ahead, s.unread = nil, nil
	}
	return n, nil
}

func (s *socket) receive(p []byte) (int, error) {
	n, err := s.Conn.Read(p)
	s.filled = n == len(p)
	s.heard.Store(true)
	s.traffic.received.Add(int64(n))
	return n, err
}

func (s *socket) Write(p []byte) (int, error) {
	s.traffic.sent.Add(int64(len(p)))
	if s.outbox == nil {
		return s.Conn.Write(p)
	}
	s.outbox.append(p)
	return len(p), nil
}
