package nbd

import (
	"context"
	"fmt"
	"net"
	"slices"
)

// maxRange is the longest range of one request that has no payload. It is a round
// number well within what servers take.
const maxRange = 1 << 30

// Client is a connection to one export. Its methods may be called concurrently,
// and their requests then share the connection without waiting for each other.
// A range may have any length: a long one is sent as several requests.
//
// An error that the server sends wraps an Errno. Once the connection is gone every
// call fails with ErrDisconnect. When its ctx ends a call returns at once and never
// touches its buffer again; the server may still carry the request out.
type Client struct {
	offer offer
	link  *link
}

func newClient(socket, stream net.Conn, o offer) *Client {
	return &Client{offer: o, link: newLink(socket, stream, o.structured)}
}

// Export describes the export. Its Contexts are those that were asked for and granted.
func (c *Client) Export() Export {
	export := c.offer.export
	export.Contexts = slices.Clone(export.Contexts)
	return export
}

// Read fills p with the bytes at off.
func (c *Client) Read(ctx context.Context, p []byte, off int64) error {
	return c.transfer(ctx, cmdRead, p, off)
}

// Write stores p at off. It is durable after a Flush.
func (c *Client) Write(ctx context.Context, p []byte, off int64) error {
	return c.transfer(ctx, cmdWrite, p, off)
}

// Zero makes a range read as zeros.
func (c *Client) Zero(ctx context.Context, off, length int64, flags ZeroFlags) error {
	needs := uint16(canZero)
	if flags&Fast != 0 {
		needs |= canFastZero
	}
	return c.affect(ctx, header{command: cmdZero, flags: uint16(flags)}, needs, off, length)
}

// Trim says that the data in a range is no longer needed.
func (c *Client) Trim(ctx context.Context, off, length int64) error {
	return c.affect(ctx, header{command: cmdTrim}, canTrim, off, length)
}

// Cache says that a range will be read soon.
func (c *Client) Cache(ctx context.Context, off, length int64) error {
	return c.affect(ctx, header{command: cmdCache}, canCache, off, length)
}

// Flush makes every completed Write, Zero and Trim durable.
func (c *Client) Flush(ctx context.Context) error {
	if err := c.check(cmdFlush, canFlush, 0, 0); err != nil {
		return err
	}
	return c.link.do(ctx, &call{header: header{command: cmdFlush}})
}

// Extents describes consecutive ranges from off, in a meta context that the server
// has granted. They cover at least one byte and at most length.
func (c *Client) Extents(ctx context.Context, metaContext string, off, length int64) ([]Extent, error) {
	id, ok := c.offer.contexts[metaContext]
	if !ok {
		return nil, fmt.Errorf("meta context %q was not granted: %w", metaContext, ErrNotSupported)
	}
	if err := c.check(cmdBlockStatus, 0, off, length); err != nil {
		return nil, err
	}
	h := header{command: cmdBlockStatus, offset: uint64(off), length: uint32(min(length, maxRange))}
	status := &call{header: h, contextID: id}
	if err := c.link.do(ctx, status); err != nil {
		return nil, err
	}
	return status.extents, nil
}

// Close tells the server that the client is leaving, gives it 10 seconds to answer
// the requests in flight, and closes the connection. It does not flush. It returns
// an error if the server could not be told.
func (c *Client) Close() error { return c.link.close() }

func (c *Client) transfer(ctx context.Context, cmd command, p []byte, off int64) error {
	if err := c.check(cmd, 0, off, int64(len(p))); err != nil {
		return err
	}
	for part := range slices.Chunk(p, int(c.offer.maxPayload)) {
		h := header{command: cmd, offset: uint64(off), length: uint32(len(part))}
		if err := c.link.do(ctx, &call{header: h, data: part}); err != nil {
			return err
		}
		off += int64(len(part))
	}
	return nil
}

func (c *Client) affect(ctx context.Context, h header, needs uint16, off, length int64) error {
	if err := c.check(h.command, needs, off, length); err != nil {
		return err
	}
	for end := off + length; off < end; off += int64(h.length) {
		h.offset, h.length = uint64(off), uint32(min(end-off, maxRange))
		if err := c.link.do(ctx, &call{header: h}); err != nil {
			return err
		}
	}
	return nil
}

// check refuses what a client must not send, before any part of it is sent.
func (c *Client) check(cmd command, needs uint16, off, length int64) error {
	if off < 0 || length < 0 {
		return fmt.Errorf("%d bytes at %d are not a range: %w", length, off, ErrInvalid)
	}
	if err := c.offer.export.permit(cmd, uint64(off), uint64(length)); err != nil {
		return err
	}
	if c.offer.flags&needs != needs {
		return fmt.Errorf("the server does not offer this request: %w", ErrNotSupported)
	}
	return nil
}
