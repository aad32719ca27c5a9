package wire

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/ids"
)

// maxControlRequest is the largest request that may hold up the control lane.
const maxControlRequest = 256 << 10

// servingKey marks the context of a handler.
type servingKey struct{}

// Call sends a request, whose body is the parts of body joined, and returns the
// reply, whose Body the caller releases. It returns as soon as ctx ends, with
// ctx's error, and never touches head or body afterwards. A call to this node
// itself runs the handler directly, on a copy of the request.
func (e *Endpoint) Call(ctx context.Context, to ids.Node, op Op, head []byte, body ...[]byte) (Message, error) {
	lane := laneData
	if ctx.Value(servingKey{}) != nil {
		lane = laneNested
	}
	return e.call(ctx, route{to, lane}, frame{kind: kindRequest, op: op, head: head, body: body})
}

// Ping returns nil once the node has answered.
func (e *Endpoint) Ping(ctx context.Context, to ids.Node) error {
	_, err := e.call(ctx, route{to, laneControl}, frame{kind: kindRequest, op: opPing})
	return err
}

func (e *Endpoint) call(ctx context.Context, r route, f frame) (Message, error) {
	if err := f.check(messageLimits); err != nil {
		return Message{}, err
	}
	if err := ctx.Err(); err != nil {
		return Message{}, err
	}
	if r.node == e.config.Identity.Node {
		return e.callSelf(ctx, f)
	}
	c, err := e.pool.get(ctx, r)
	if err != nil {
		return Message{}, err
	}
	return c.call(ctx, f)
}

func (e *Endpoint) callSelf(ctx context.Context, f frame) (Message, error) {
	self := e.config.Identity.Node
	select {
	case <-e.started:
	case <-e.ctx.Done():
	case <-ctx.Done():
		return Message{}, ctx.Err()
	}
	if e.ctx.Err() != nil {
		return Message{}, unreachable(self, errClosed)
	}
	req := Message{Head: bytes.Clone(f.head), Body: join(f.body...)}
	reply, err := e.handlers.run(ctx, self, f.op, req)
	reply.Head = bytes.Clone(reply.Head) // It may lie in the request's body.
	if reply.Body != req.Body {
		req.Body.Release()
	}
	if err != nil || len(reply.Bytes()) == 0 {
		reply.Body.Release()
		reply.Body = nil
	}
	switch {
	case err == nil:
		return reply, nil
	case ctx.Err() != nil:
		return Message{}, ctx.Err()
	default:
		return Message{}, &RemoteError{Message: err.Error()}
	}
}

// join copies parts into one buffer, which is nil if they are empty.
func join(parts ...[]byte) *buffer.Buffer {
	size := frame{body: parts}.bodySize()
	if size == 0 {
		return nil
	}
	b := buffer.Get(size)
	rest := b.Bytes
	for _, part := range parts {
		rest = rest[copy(rest, part):]
	}
	return b
}

// HandleJSON sets a handler for the requests that CallJSON sends.
func HandleJSON[Q, R any](e *Endpoint, op Op, f func(ctx context.Context, from ids.Node, q Q) (R, error)) {
	e.Handle(op, func(ctx context.Context, from ids.Node, req Message) (Message, error) {
		var q Q
		if err := json.Unmarshal(req.Bytes(), &q); err != nil {
			return Message{}, fmt.Errorf("decode request %#04x: %w", uint16(op), err)
		}
		r, err := f(ctx, from, q)
		if err != nil {
			return Message{}, err
		}
		text, err := json.Marshal(r)
		if err == nil {
			err = frame{body: [][]byte{text}}.check(messageLimits)
		}
		if err != nil {
			return Message{}, fmt.Errorf("encode reply %#04x: %w", uint16(op), err)
		}
		return Message{Body: join(text)}, nil
	})
}

// CallJSON is Call for the control plane. It does not queue behind data.
func CallJSON[Q, R any](ctx context.Context, e *Endpoint, to ids.Node, op Op, q Q) (R, error) {
	var r R
	text, err := json.Marshal(q)
	if err != nil {
		return r, fmt.Errorf("encode request %#04x: %w", uint16(op), err)
	}
	lane := laneControl
	if len(text) > maxControlRequest {
		lane = laneNested
	}
	reply, err := e.call(ctx, route{to, lane}, frame{kind: kindRequest, op: op, body: [][]byte{text}})
	if err != nil {
		return r, err
	}
	defer reply.Body.Release()
	if err := json.Unmarshal(reply.Bytes(), &r); err != nil {
		return r, fmt.Errorf("decode reply %#04x from node %d: %w", uint16(op), to, err)
	}
	return r, nil
}
