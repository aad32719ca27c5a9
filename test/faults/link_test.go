package faults

import (
	"context"
	"errors"
	"net"
	"time"

	"github.com/kelpie/kelpie/internal/poll"
	"github.com/kelpie/kelpie/nbd"
)

const redialPause = 50 * time.Millisecond

// link is a connection to a volume that behaves as QEMU's does: it has no
// timeout, and when it breaks it reconnects and resends what was unanswered.
type link struct {
	socket, volume string
	counts         *counts

	turn   chan struct{} // Held to use client, and while reconnecting.
	client *nbd.Client
}

func newLink(socket, volume string, c *counts) *link {
	return &link{socket: socket, volume: volume, counts: c, turn: make(chan struct{}, 1)}
}

// do returns the node's answer to a request, or the error of ctx.
func (l *link) do(ctx context.Context, request func(*nbd.Client) error) error {
	var broken *nbd.Client
	for {
		client, err := l.replace(ctx, broken)
		if err != nil {
			return err
		}
		if err := request(client); !errors.Is(err, nbd.ErrDisconnect) {
			return err
		}
		broken = client
		l.counts.add("requests resent", 1)
	}
}

// replace returns a connection other than the broken one.
func (l *link) replace(ctx context.Context, broken *nbd.Client) (*nbd.Client, error) {
	l.turn <- struct{}{}
	defer func() { <-l.turn }()
	if l.client == broken {
		l.close()
	}
	for l.client == nil {
		var err error
		// A node that is not ready may hang up, but must not deny the volume.
		if l.client, err = l.dial(ctx); errors.Is(err, nbd.ErrNotFound) {
			return nil, err
		} else if err != nil && !poll.Sleep(ctx, redialPause) {
			return nil, ctx.Err()
		}
	}
	return l.client, nil
}

func (l *link) dial(ctx context.Context) (*nbd.Client, error) {
	conn, err := net.Dial("unix", l.socket)
	if err != nil {
		return nil, err
	}
	client, err := nbd.Connect(ctx, conn, l.volume, nbd.ClientOptions{})
	if err != nil {
		conn.Close()
	}
	return client, err
}

// close says goodbye, if the node is there to hear it.
func (l *link) close() {
	if l.client != nil {
		_ = l.client.Close()
		l.client = nil
	}
}
