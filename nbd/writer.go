package nbd

import (
	"bufio"
	"net"
)

const (
	// unixSendBuffer lets large payloads cross a Unix socket in fewer turns. The
	// kernel lowers it to its own limit.
	unixSendBuffer = 4 << 20
	// gatherSize is the most that one TLS record holds.
	gatherSize = 16 << 10
)

// vectorWriter sends many slices in few writes. After an error it sends nothing,
// because the stream may have stopped in the middle of a message.
type vectorWriter struct {
	stream net.Conn
	gather *bufio.Writer // For a stream without writev.
	slices [][]byte
	unsent net.Buffers // A field, so that it need not be allocated for each flush.
	err    error
}

func newVectorWriter(stream net.Conn) *vectorWriter {
	w := &vectorWriter{stream: stream}
	switch socket := stream.(type) {
	case *net.UnixConn:
		_ = socket.SetWriteBuffer(unixSendBuffer) // Only speed depends on it.
	case *net.TCPConn:
	default:
		w.gather = bufio.NewWriterSize(stream, gatherSize)
	}
	return w
}

// add queues p, which must not change until flush has returned.
func (w *vectorWriter) add(p []byte) {
	if len(p) > 0 {
		w.slices = append(w.slices, p)
	}
}

func (w *vectorWriter) flush() error {
	if w.err == nil {
		w.err = w.write()
	}
	clear(w.slices)
	w.slices = w.slices[:0]
	return w.err
}

func (w *vectorWriter) write() error {
	w.unsent = w.slices
	if w.gather == nil {
		_, err := w.unsent.WriteTo(w.stream)
		return err
	}
	if _, err := w.unsent.WriteTo(w.gather); err != nil {
		return err
	}
	return w.gather.Flush()
}
