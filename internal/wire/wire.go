// Package wire carries requests between nodes, over mutual TLS, on one
// listening port. docs/wire.md has the protocol.
//
// A call runs at most once. One that fails in transport, or whose context
// ends, may have run, or may still run later. Calls are not ordered.
package wire

import (
	"context"
	"errors"
	"fmt"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/ids"
)

// The largest parts of a message.
const (
	MaxHead = 64 << 10 // Enough for a checksum of each block of a body.
	MaxBody = 16 << 20 // A few objects.
)

// Op names a kind of request. Callers define their own: 0x01xx consensus,
// 0x02xx steward, 0x03xx replica, 0x05xx admin, 0x06xx volume.
type Op uint16

const opPing Op = 0

// Message is a request or a reply.
type Message struct {
	Head []byte
	Body *buffer.Buffer // Aligned. It arrives as nil if it is empty.
}

// Bytes returns the contents of the body, or nil if there is none.
func (m Message) Bytes() []byte {
	if m.Body == nil {
		return nil
	}
	return m.Body.Bytes
}

// Handler serves one Op, for many requests at once. The endpoint releases the
// bodies of the request and of the reply, which may be the same. The context
// ends with the connection. A handler that calls other nodes should pass it on,
// so that those calls do not queue behind the requests that wait for them.
type Handler func(ctx context.Context, from ids.Node, req Message) (Message, error)

// ErrUnreachable is matched by every failure of transport.
var ErrUnreachable = errors.New("unreachable")

var errClosed = errors.New("this node is shutting down")

// RemoteError is an error that a handler returned.
type RemoteError struct{ Message string }

func (e *RemoteError) Error() string { return e.Message }

// RefusedError is a peer's reason for not talking to this node.
type RefusedError struct{ Reason string }

func (e *RefusedError) Error() string { return "it refuses this node: " + e.Reason }

// Is makes a refusal match ErrUnreachable.
func (e *RefusedError) Is(target error) bool { return target == ErrUnreachable }

func unreachable(node ids.Node, cause error) error {
	return fmt.Errorf("node %d is %w: %w", node, ErrUnreachable, cause)
}
