package wire

import (
	"context"
	"fmt"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/kelpie/kelpie/internal/ids"
)

// maxIdleWorkers are kept, with their grown stacks, for the next requests.
const maxIdleWorkers = 64

type handlers map[Op]Handler

// run calls op's handler. Even with an error, the reply may have a body.
func (h handlers) run(ctx context.Context, from ids.Node, op Op, req Message) (Message, error) {
	handler := h[op]
	if handler == nil {
		return Message{}, fmt.Errorf("request %#04x is not known to this release", uint16(op))
	}
	reply, err := handler(ctx, from, req)
	if err == nil {
		err = frame{head: reply.Head, body: [][]byte{reply.Bytes()}}.check(messageLimits)
	}
	return reply, err
}

// request is a request that has been read, and has its share of the budgets.
type request struct {
	session *session
	header  header
	message Message
}

// server runs the handlers for all connections.
type server struct {
	*local
	handlers handlers
	budgets  map[purpose]*semaphore.Weighted // Of each lane.
	work     chan request                    // To an idle worker.
	idle     atomic.Int32
}

func newServer(l *local, h handlers) *server {
	s := &server{local: l, handlers: h, budgets: map[purpose]*semaphore.Weighted{}, work: make(chan request)}
	for _, lane := range lanes {
		s.budgets[lane] = semaphore.NewWeighted(laneBudget)
	}
	return s
}

// serve reads the requests of one connection until it ends.
func (s *server) serve(c *conn, from route) error {
	c.socket.outbox = newOutbox()
	s.tasks.Go(c.flush)
	session := newSession(c, from.node, s.budgets[from.purpose])
	for {
		r, err := session.next()
		if err != nil {
			return err
		}
		select {
		case s.work <- r:
		default:
			s.hire(r)
		}
	}
}

// hire is apart from serve so that only a new worker puts r on the heap.
func (s *server) hire(r request) { s.tasks.Go(func() { s.worker(r) }) }

func (s *server) worker(r request) {
	for {
		s.answer(r)
		r = request{} // An idle worker should keep nothing alive.
		if s.idle.Add(1) <= maxIdleWorkers {
			select {
			case r = <-s.work:
			case <-s.ctx.Done():
			}
		}
		s.idle.Add(-1)
		if r.session == nil {
			return
		}
	}
}

func (s *server) answer(r request) {
	session, cost := r.session, r.header.cost()
	reply, err := s.handlers.run(session.ctx, session.from, r.header.op, r.message)
	// A peer that takes no replies must hold up no other peer.
	session.shared.Release(cost)
	f := frame{kind: kindReply, id: r.header.id, head: reply.Head, body: [][]byte{reply.Bytes()}}
	if err != nil {
		f = errorFrame(r.header.id, err)
	}
	// A handler that was cancelled has no answer: its caller must see the
	// connection fail, not an error that the shutdown gave the handler.
	if session.ctx.Err() == nil && s.ctx.Err() == nil {
		session.conn.send(session.ctx, f)
	}
	if reply.Body != r.message.Body {
		reply.Body.Release()
	}
	r.message.Body.Release()
	session.own.Release(cost)
}
