package nbd

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"slices"
	"time"
)

// maxOptionReplies bounds all the replies to one option, in bytes. It has room
// for a list of a million exports.
const maxOptionReplies = 128 << 20

// ClientOptions are the choices of a client. The zero value is usable.
type ClientOptions struct {
	// TLS, if set, makes the client insist on STARTTLS. It needs a ServerName.
	TLS *tls.Config
	// Contexts names the meta contexts to ask for, beyond BaseAllocation.
	// [Client.Export] says which the server granted.
	Contexts []string
}

// Connect opens the named export of the server at the other end of conn. It takes
// conn over, and closes it on failure. Only the handshake depends on ctx.
//
// A refusal wraps ErrNotFound, ErrPermission or another Errno. Any other failure
// wraps ErrDisconnect or the error of ctx.
func Connect(ctx context.Context, conn net.Conn, name string, opts ClientOptions) (*Client, error) {
	n := &negotiation{stream: conn, offer: offer{maxPayload: maxPayload, contexts: map[string]uint32{}}}
	err := n.run(ctx, opts, func() error { return n.open(name, opts.Contexts) })
	if err != nil {
		return nil, fmt.Errorf("open NBD export %q: %w", name, err)
	}
	return newClient(conn, n.stream, n.offer), nil
}

// List returns the names of the exports of the server at the other end of conn,
// and closes conn. Its errors are those of Connect.
func List(ctx context.Context, conn net.Conn, opts ClientOptions) ([]string, error) {
	var names []string
	n := &negotiation{stream: conn}
	err := n.run(ctx, opts, func() error {
		err := n.ask(optList, nil, repServer, func(f *fields) { names = append(names, f.string()) })
		if err == nil {
			n.abort()
		}
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("list NBD exports: %w", err)
	}
	_ = conn.Close() // The list is complete.
	return names, nil
}

// offer is what a server has told a client about an export.
type offer struct {
	export     Export
	flags      uint16
	maxPayload int64
	structured bool
	contexts   map[string]uint32 // The ids of the granted meta contexts.
}

// negotiation is the client's side of the handshake.
type negotiation struct {
	offer
	stream net.Conn
}

// run greets the server and then talks. It closes the connection if either fails.
func (n *negotiation) run(ctx context.Context, opts ClientOptions, talk func() error) error {
	socket := n.stream
	stop := context.AfterFunc(ctx, func() { _ = socket.Close() })
	err := n.greet(opts.TLS)
	if err == nil {
		err = talk()
	}
	if isReply(err) {
		n.abort()
	} else if err != nil {
		err = fmt.Errorf("%w: %w", ErrDisconnect, err)
	}
	if !stop() {
		err = ctx.Err()
	}
	if err != nil {
		_ = socket.Close()
	}
	return err
}

func (n *negotiation) greet(config *tls.Config) error {
	var b [greetingSize]byte
	if _, err := io.ReadFull(n.stream, b[:]); err != nil {
		return err
	}
	flags := be.Uint16(b[16:])
	if be.Uint64(b[:]) != magicGreeting || be.Uint64(b[8:]) != magicOption || flags&fixedNewstyle == 0 {
		return violation("the server does not speak fixed newstyle NBD")
	}
	if _, err := n.stream.Write(be.AppendUint32(nil, fixedNewstyle)); err != nil || config == nil {
		return err
	}
	if err := n.ask(optStartTLS, nil, 0, nil); err != nil {
		return err
	}
	secure := tls.Client(n.stream, config)
	n.stream = secure
	return secure.Handshake()
}

func (n *negotiation) open(name string, contexts []string) error {
	err := n.ask(optStructuredReply, nil, 0, nil)
	if n.structured = err == nil; n.structured {
		err = n.selectContexts(name, append([]string{BaseAllocation}, contexts...))
	}
	// The client can do without those options. If the export is refused too, that
	// refusal is the one to report.
	if err != nil && !isReply(err) {
		return err
	}
	// Asking for the block sizes would be a promise to align every request.
	data := be.AppendUint16(be.AppendUint16(appendString(nil, name), 1), infoDescription)
	if err := n.ask(optGo, data, repInfo, n.takeInfo); err != nil {
		return err
	}
	if n.flags&hasFlags == 0 || n.export.Size < 0 || n.maxPayload < minBlock {
		return violation("the export's size, flags or block sizes are missing or impossible")
	}
	return nil
}

func (n *negotiation) selectContexts(export string, wanted []string) error {
	data := be.AppendUint32(appendString(nil, export), uint32(len(wanted)))
	for _, name := range wanted {
		data = appendString(data, name)
	}
	granted := map[string]uint32{}
	err := n.ask(optSetMetaContext, data, repMetaContext, func(f *fields) {
		if id, name := f.uint32(), string(f.rest); slices.Contains(wanted, name) {
			granted[name] = id
		}
	})
	if err != nil {
		return err
	}
	n.contexts = granted
	for _, name := range wanted {
		if _, ok := granted[name]; ok && name != BaseAllocation {
			n.export.Contexts = append(n.export.Contexts, name)
		}
	}
	return nil
}

func (n *negotiation) takeInfo(f *fields) {
	switch f.uint16() {
	case infoExport:
		n.export.Size, n.flags = int64(f.uint64()), f.uint16()
		n.export.ReadOnly = n.flags&isReadOnly != 0
		n.export.MultiConn = n.flags&canMultiConn != 0
	case infoDescription:
		n.export.Description = wireText(string(f.rest), maxString)
	case infoBlockSize:
		f.take(8) // The smallest and the preferred.
		n.maxPayload = min(int64(f.uint32()), maxPayload) &^ (minBlock - 1)
	}
}

// abort ends the handshake politely. What the server says to that changes nothing.
func (n *negotiation) abort() {
	_ = n.stream.SetDeadline(time.Now().Add(closeTimeout))
	_ = n.ask(optAbort, nil, 0, nil)
}

// ask sends an option, and passes each reply of the given kind to take, until the last.
func (n *negotiation) ask(option uint32, data []byte, kind uint32, take func(*fields)) error {
	b := be.AppendUint32(be.AppendUint64(nil, magicOption), option)
	if _, err := n.stream.Write(appendString(b, string(data))); err != nil {
		return err
	}
	for total := 0; total < maxOptionReplies; {
		reply, data, err := n.readReply(option)
		switch {
		case err != nil || reply == repAck:
			return err
		case reply&repError != 0:
			return newReplyError(errorOfRefusal(reply), data)
		case reply != kind || take == nil:
			return violation("option %d got a reply of type %d", option, reply)
		}
		f := fields{rest: data}
		if take(&f); f.short {
			return violation("a reply to option %d is cut short", option)
		}
		total += optionReplySize + len(data)
	}
	return violation("the replies to option %d pass the limit of %d bytes", option, maxOptionReplies)
}

func (n *negotiation) readReply(option uint32) (kind uint32, data []byte, err error) {
	var b [optionReplySize]byte
	if _, err := io.ReadFull(n.stream, b[:]); err != nil {
		return 0, nil, err
	}
	if be.Uint64(b[:]) != magicOptionReply || be.Uint32(b[8:]) != option {
		return 0, nil, violation("option %d got %x for a reply", option, b)
	}
	data, err = readOptionData(n.stream, be.Uint32(b[16:]))
	return be.Uint32(b[12:]), data, err
}
