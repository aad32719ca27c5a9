package nbd

import (
	"context"
	"errors"
	"fmt"
)

// request is a request in flight on the server, and then its reply.
type request struct {
	header
	refused error   // Why it will not reach the device.
	payload *buffer // What is written, read or reported; nil if nothing is.

	head, body []byte // The reply. The body lies in the payload.

	cost   int
	source source
}

// commandFlags has the flags that each command takes, beside FUA.
var commandFlags = [...]uint16{
	cmdRead:        flagDF,
	cmdZero:        uint16(NoHole | Fast),
	cmdBlockStatus: flagReqOne,
}

// validate returns the error that answers h in place of the device, if any.
func (t *transmission) validate(h header) error {
	switch {
	case h.command > cmdBlockStatus:
		return fmt.Errorf("unknown command %d: %w", h.command, ErrInvalid)
	case h.flags&^(flagFUA|commandFlags[h.command]) != 0:
		return fmt.Errorf("command %d does not take flags %#x: %w", h.command, h.flags, ErrInvalid)
	case h.command == cmdFlush:
		return nil
	case h.command == cmdBlockStatus && len(t.contexts) == 0:
		return fmt.Errorf("no meta context was selected: %w", ErrInvalid)
	case h.command == cmdBlockStatus && h.length == 0:
		return fmt.Errorf("an empty range has no status: %w", ErrInvalid)
	}
	if err := t.export.permit(h.command, h.offset, uint64(h.length)); err != nil {
		return err
	}
	if h.command == cmdRead && h.length > maxPayload {
		return fmt.Errorf("a read of %d bytes passes the limit of %d: %w", h.length, maxPayload, ErrOverflow)
	}
	return nil
}

// handle runs r and answers it.
func (t *transmission) handle(r *request) {
	ctx, err := t.conn.ctx, r.refused
	if err == nil && ctx.Err() == nil {
		err = t.execute(ctx, r)
	}
	t.answer(r, err)
}

// answer ends r, with a reply unless the connection is ending.
func (t *transmission) answer(r *request, err error) {
	if errors.Is(err, ErrDisconnect) {
		t.conn.abort(err)
	}
	if t.conn.ctx.Err() != nil {
		t.window.release(r)
		return
	}
	if err != nil {
		r.encodeError(err, t.structured)
	} else {
		r.encodeSuccess(t.structured)
	}
	t.replies.send(r)
}

func (t *transmission) execute(ctx context.Context, r *request) error {
	if r.command == cmdFlush {
		return t.device.Flush(ctx)
	}
	if r.length == 0 {
		return nil
	}
	err := t.apply(ctx, r)
	if err == nil && r.flags&flagFUA != 0 && r.command.writes() {
		return t.device.Flush(ctx)
	}
	return err
}

func (t *transmission) apply(ctx context.Context, r *request) error {
	off, length := int64(r.offset), int64(r.length)
	switch r.command {
	case cmdRead:
		r.body = r.payload.bytes
		return t.device.Read(ctx, r.body, off)
	case cmdWrite:
		return t.device.Write(ctx, r.payload.bytes, off)
	case cmdZero:
		return t.device.Zero(ctx, off, length, ZeroFlags(r.flags)&(NoHole|Fast))
	case cmdTrim:
		return t.device.Trim(ctx, off, length)
	case cmdCache:
		return t.device.Cache(ctx, off, length)
	default:
		return t.blockStatus(ctx, r)
	}
}
