package nbd

import (
	"errors"
	"slices"
)

// lobbyShare is the part of the connection limit, as a divisor, that the clients
// of one TLS listener may take before they have opened an export.
const lobbyShare = 4

var errCrowdedOut = errors.New("the handshake gave way to newer ones")

// lobby holds the connections of a TLS listener that are still in their handshakes,
// oldest first. Anyone may be there. When it is full the oldest has to go, so those
// who stall keep out neither the other listeners' clients nor a prompt one.
type lobby struct {
	size    int
	waiting []*conn
}

func (l *lobby) enter(c *conn) {
	l.waiting = slices.DeleteFunc(l.waiting, func(c *conn) bool { return c.transmitting.Load() || c.ctx.Err() != nil })
	if len(l.waiting) >= l.size {
		l.waiting[0].abort(errCrowdedOut)
	}
	l.waiting = append(l.waiting, c)
}
