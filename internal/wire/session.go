package wire

import (
	"context"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/kelpie/kelpie/internal/ids"
)

// A request is charged its size and requestCost, so that one budget bounds both
// the bytes and the number of the requests being served.
const (
	requestCost = 64 << 10
	connBudget  = 48 << 20  // Two of the largest requests, or 768 small ones.
	laneBudget  = 256 << 20 // For all of a lane's connections together.
)

// pieceTimeout stops a peer that freezes in mid-frame from keeping its share
// of the lane's budget.
const pieceTimeout = 10 * time.Second

func (h header) cost() int64 { return requestCost + int64(h.head) + int64(h.body) }

// session is the serving side of a lane: it reads requests as budgets allow.
type session struct {
	conn        *conn
	from        ids.Node
	ctx         context.Context // For handlers.
	own, shared *semaphore.Weighted
	lastPong    time.Time
}

func newSession(c *conn, from ids.Node, shared *semaphore.Weighted) *session {
	ctx := context.WithValue(c.ctx, servingKey{}, true)
	return &session{conn: c, from: from, ctx: ctx, own: semaphore.NewWeighted(connBudget), shared: shared}
}

// next returns the next request, and answers pings on the way.
func (s *session) next() (request, error) {
	for {
		h, err := s.conn.decoder.header(messageLimits)
		switch {
		case err != nil:
			return request{}, err
		case h.kind == kindPing:
			s.conn.nudge(kindPong)
		case h.kind == kindRequest:
			return s.read(h)
		default:
			return request{}, h.unexpected()
		}
	}
}

func (s *session) read(h header) (request, error) {
	if err := s.acquire(s.own, h.cost()); err != nil {
		return request{}, err
	}
	if err := s.acquire(s.shared, h.cost()); err != nil {
		return request{}, err
	}
	m, err := s.conn.readMessage(h, s.progress)
	if h.body > pieceSize {
		_ = s.conn.socket.SetReadDeadline(time.Time{})
	}
	if err == nil {
		err = s.ctx.Err() // What was read ahead must not outlive a refusal.
	}
	if err != nil {
		m.Body.Release()
		s.shared.Release(h.cost())
		return request{}, err
	}
	return request{session: s, header: h, message: m}, nil
}

// acquire waits for room in a budget. Pings go unread meanwhile, so it sends
// pongs unasked.
func (s *session) acquire(budget *semaphore.Weighted, cost int64) error {
	if budget.TryAcquire(cost) {
		return nil
	}
	acquired := make(chan error)
	go func() { acquired <- budget.Acquire(s.ctx, cost) }()
	ticker := time.NewTicker(beat)
	defer ticker.Stop()
	for {
		select {
		case err := <-acquired:
			return err
		case <-ticker.C:
			s.conn.nudge(kindPong)
		}
	}
}

// progress is told of each piece of a long body. On a slow link, pings are
// stuck behind that body, so its pieces stand in for them.
func (s *session) progress() {
	now := time.Now()
	_ = s.conn.socket.SetReadDeadline(now.Add(pieceTimeout))
	if now.Sub(s.lastPong) >= beat {
		s.lastPong = now
		s.conn.nudge(kindPong)
	}
}
