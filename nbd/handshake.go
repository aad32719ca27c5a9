package nbd

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"

	"golang.org/x/sync/semaphore"
)

var errAborted = errors.New("the client ended the handshake")

// terms are what a handshake settles.
type terms struct {
	device     Device
	export     Export
	structured bool
	contexts   []string // The selected meta contexts. An index is an id.
}

// handshake is the server's side of the negotiation. It never reads ahead, so
// nothing that was sent before STARTTLS can pass for having come through TLS.
type handshake struct {
	terms
	backend Backend
	tls     *tls.Config
	log     *slog.Logger

	listings   *semaphore.Weighted // Shared with the server's other handshakes.
	disconnect func(cause error)

	peer   Peer
	stream net.Conn
	out    *bufio.Writer // Keeps its first error for Flush.

	padded     bool   // Whether the client expects zeros after EXPORT_NAME.
	option     uint32 // The option being answered.
	contextsOf string // The export for which the contexts were selected.
}

// refusal is an error reply to an option, after which the talk goes on.
type refusal struct {
	reply   uint32
	message string
}

func (r refusal) Error() string { return r.message }

var errMalformed = refusal{repErrInvalid, "the option's data is malformed"}

func newHandshake(c *conn, backend Backend, config *tls.Config, listings *semaphore.Weighted, log *slog.Logger) *handshake {
	return &handshake{
		backend: backend, tls: config, log: log, listings: listings, disconnect: c.abort,
		peer: Peer{Conn: c.socket}, stream: c.socket, out: bufio.NewWriter(c.socket),
	}
}

// run answers options until a device is open. It may leave one open when it fails.
func (h *handshake) run(ctx context.Context) error {
	if err := h.greet(); err != nil {
		return err
	}
	for h.device == nil {
		data, err := h.readOption()
		if err != nil {
			return err
		}
		err = h.answer(ctx, data)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		// EXPORT_NAME has no way to be refused but a close.
		if r, ok := errors.AsType[refusal](err); ok && h.option != optExportName {
			h.reply(r.reply, []byte(wireText(r.message, maxMessage)))
		} else if err != nil {
			return err
		}
		if err := h.out.Flush(); err != nil {
			return err
		}
	}
	return nil
}

func (h *handshake) greet() error {
	b := be.AppendUint64(nil, magicGreeting)
	b = be.AppendUint64(b, magicOption)
	b = be.AppendUint16(b, fixedNewstyle|noZeroes)
	if _, err := h.stream.Write(b); err != nil {
		return err
	}
	if _, err := io.ReadFull(h.stream, b[:4]); err != nil {
		return err
	}
	flags := be.Uint32(b)
	if flags&^(fixedNewstyle|noZeroes) != 0 {
		return violation("unknown client flags %#x", flags)
	}
	h.padded = flags&noZeroes == 0
	return nil
}

func (h *handshake) readOption() ([]byte, error) {
	var b [optionSize]byte
	if _, err := io.ReadFull(h.stream, b[:]); err != nil {
		return nil, err
	}
	if magic := be.Uint64(b[:]); magic != magicOption {
		return nil, violation("an option starts with %#x", magic)
	}
	h.option = be.Uint32(b[8:])
	return readOptionData(h.stream, be.Uint32(b[12:]))
}

func readOptionData(r io.Reader, length uint32) ([]byte, error) {
	if length > maxOption {
		return nil, violation("%d bytes of option data pass the limit of %d", length, maxOption)
	}
	data := make([]byte, length)
	_, err := io.ReadFull(r, data)
	return data, err
}

func (h *handshake) answer(ctx context.Context, data []byte) error {
	if h.tls != nil && h.peer.TLS == nil && h.option != optStartTLS && h.option != optAbort {
		return refusal{repErrTLSReqd, "this server requires TLS"}
	}
	switch h.option {
	case optAbort:
		h.reply(repAck, nil)
		_ = h.out.Flush() // The client need not wait for it.
		return errAborted
	case optStartTLS:
		return h.startTLS(ctx, data)
	case optStructuredReply:
		return h.useStructuredReplies(data)
	case optList:
		return h.list(ctx, data)
	case optExportName:
		return h.exportName(ctx, string(data))
	case optInfo, optGo:
		return h.info(ctx, data)
	case optListMetaContext:
		return h.listContexts(ctx, data)
	case optSetMetaContext:
		return h.setContexts(ctx, data)
	}
	return refusal{repErrUnsup, fmt.Sprintf("option %d is not supported", h.option)}
}

func (h *handshake) reply(kind uint32, data []byte) {
	b := be.AppendUint64(h.out.AvailableBuffer(), magicOptionReply)
	b = be.AppendUint32(b, h.option)
	b = be.AppendUint32(b, kind)
	b = be.AppendUint32(b, uint32(len(data)))
	_, _ = h.out.Write(append(b, data...))
}

// startTLS has nothing to forget: a server with TLS grants no option before it.
func (h *handshake) startTLS(ctx context.Context, data []byte) error {
	switch {
	case h.tls == nil:
		return refusal{repErrPolicy, "this server does not offer TLS"}
	case h.peer.TLS != nil:
		return refusal{repErrInvalid, "TLS is already in use"}
	case len(data) != 0:
		return errMalformed
	}
	h.reply(repAck, nil)
	if err := h.out.Flush(); err != nil {
		return err
	}
	secure := tls.Server(h.stream, h.tls)
	if err := secure.HandshakeContext(ctx); err != nil {
		return fmt.Errorf("start TLS: %w", err)
	}
	h.stream, h.peer.TLS = secure, new(secure.ConnectionState())
	h.out.Reset(secure)
	return nil
}

func (h *handshake) useStructuredReplies(data []byte) error {
	if len(data) != 0 {
		return errMalformed
	}
	h.structured = true
	h.reply(repAck, nil)
	return nil
}
