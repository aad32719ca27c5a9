package consensus

import (
	"context"
	"encoding/json"
	"io"
	"net"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
)

const (
	// maxStream is many times the snapshot of a catalog at its limits.
	maxStream = 1 << 30
	// A stream may take streamGrace, and a second for each streamRate bytes.
	streamGrace = 5 * time.Second
	streamRate  = 1 << 20
)

func streamDeadline(size int) time.Time {
	return time.Now().Add(streamGrace + time.Duration(size/streamRate)*time.Second)
}

// stream sends one large message, and reads its response.
func (t *transport) stream(to ids.Node, m message, response any) error {
	e := t.engine
	// This spares encoding it for a peer that is away.
	if err := e.Endpoint.Ping(e.ctx, to); err != nil {
		return err
	}
	text, err := json.Marshal(m)
	if err != nil {
		return err
	}
	conn, err := e.Endpoint.DialStream(e.ctx, to)
	if err != nil {
		return err
	}
	defer closeWith(e.ctx, conn)()
	_ = conn.SetDeadline(streamDeadline(len(text)))
	if _, err := conn.Write(text); err != nil {
		return err
	}
	return json.NewDecoder(conn).Decode(response)
}

func (e *engine) serveStreams() {
	listener := e.Endpoint.Streams()
	defer closeWith(e.ctx, listener)()
	for {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		if !e.spawn(func() { e.serveStream(conn) }) {
			_ = conn.Close()
		}
	}
}

// serveStream reads the whole message before Raft sees it, so that a sender
// that falls silent holds up nothing. A failure shows as a closed stream.
func (e *engine) serveStream(conn net.Conn) {
	defer closeWith(e.ctx, conn)()
	var m message
	if json.NewDecoder(io.LimitReader(liveReader{conn}, maxStream)).Decode(&m) != nil {
		return
	}
	if response, err := e.receive(e.ctx, m); err == nil {
		_ = conn.SetWriteDeadline(streamDeadline(0))
		_ = json.NewEncoder(conn).Encode(response)
	}
}

// liveReader fails when its sender pauses for too long.
type liveReader struct{ conn net.Conn }

func (r liveReader) Read(p []byte) (int, error) {
	_ = r.conn.SetReadDeadline(streamDeadline(0))
	return r.conn.Read(p)
}

// closeWith closes c when ctx ends, or when the returned function is called.
func closeWith(ctx context.Context, c io.Closer) func() {
	stop := context.AfterFunc(ctx, func() { _ = c.Close() })
	return func() {
		stop()
		_ = c.Close()
	}
}
