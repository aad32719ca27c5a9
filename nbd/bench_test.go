package nbd

import (
	"context"
	"fmt"
	"io"
	"net"
	"testing"
)

// null is an export whose reads and writes do nothing, to leave the server's own cost.
type null struct{ *memory }

func (n null) Open(context.Context, Peer, string) (Device, error) { return n, nil }
func (null) Read(context.Context, []byte, int64) error            { return nil }
func (null) Write(context.Context, []byte, int64) error           { return nil }

// load is a client of a null export that allocates nothing.
type load struct {
	conn           net.Conn
	request, reply []byte
}

func newLoad(t testing.TB, cmd command, size int) load {
	l := load{conn: dialUnix(t, serveUnix(t, &Server{Backend: null{newMemory(mib)}}))}
	_, err := l.conn.Write(pack(u32(3), option(optExportName, "disk")))
	must(t, err)
	_, err = io.ReadFull(l.conn, make([]byte, greetingSize+10))
	must(t, err)
	l.request, l.reply = ask(cmd, 0, 1, 0, u32(size)), simple(1, 0)
	if cmd == cmdWrite {
		l.request = append(l.request, make([]byte, size)...)
	} else {
		l.reply = append(l.reply, make([]byte, size)...)
	}
	return l
}

func (l load) send(t testing.TB) {
	if _, err := l.conn.Write(l.request); err != nil {
		t.Fatal(err)
	}
}

func (l load) receive(t testing.TB) {
	if _, err := io.ReadFull(l.conn, l.reply); err != nil || be.Uint32(l.reply[4:]) != 0 {
		t.Fatalf("got %x and error %v", l.reply[:simpleReplySize], err)
	}
}

func TestTheServerAllocatesNothingPerRequest(t *testing.T) {
	for _, cmd := range []command{cmdRead, cmdWrite} {
		l := newLoad(t, cmd, 4*kib)
		wantEqual(t, "allocations", testing.AllocsPerRun(1000, func() { l.send(t); l.receive(t) }), 0)
	}
}

func BenchmarkServer(b *testing.B) {
	for cmd, name := range []string{cmdRead: "read", cmdWrite: "write"} {
		for _, shape := range []struct{ size, depth int }{{4 * kib, 1}, {4 * kib, 16}, {mib, 4}} {
			b.Run(fmt.Sprintf("%s/%dKiB/depth%d", name, shape.size/kib, shape.depth), func(b *testing.B) {
				l := newLoad(b, command(cmd), shape.size)
				for range shape.depth - 1 {
					l.send(b)
				}
				b.ReportAllocs()
				b.SetBytes(int64(shape.size))
				for b.Loop() {
					l.send(b)
					l.receive(b)
				}
			})
		}
	}
}

func BenchmarkClientRead(b *testing.B) {
	for _, size := range []int{4 * kib, mib} {
		b.Run(fmt.Sprintf("%dKiB", size/kib), func(b *testing.B) {
			c := connect(b, dialUnix(b, serveUnix(b, &Server{Backend: null{newMemory(mib)}})), ClientOptions{})
			p := make([]byte, size)
			b.ReportAllocs()
			b.SetBytes(int64(size))
			for b.Loop() {
				if err := c.Read(b.Context(), p, 0); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
