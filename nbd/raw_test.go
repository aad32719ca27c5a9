package nbd

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"os"
	"testing"
	"time"
)

// raw is one end of a connection that speaks in bytes. It shares no encoder with
// the package; the tests with other programs vouch for the constants.
type raw struct {
	*testing.T
	net.Conn
}

type (
	u16 = uint16
	u32 = uint32
	u64 = uint64
)

// pack joins strings, bytes and big-endian numbers.
func pack(parts ...any) (b []byte) {
	for _, part := range parts {
		if s, ok := part.(string); ok {
			part = []byte(s)
		}
		var err error
		if b, err = binary.Append(b, binary.BigEndian, part); err != nil {
			panic(err)
		}
	}
	return b
}

func sized(parts ...any) []byte { return pack(u32(len(pack(parts...))), pack(parts...)) }

func option(code u32, data ...any) []byte { return pack("IHAVEOPT", code, sized(data...)) }

func optionReply(code, kind u32, data ...any) []byte {
	return pack(u64(0x3e889045565a9), code, kind, sized(data...))
}

func ask(cmd command, flags u16, cookie, off u64, length u32) []byte {
	return pack(u32(0x25609513), flags, cmd, cookie, off, length)
}

func simple(cookie u64, errno u32, data ...any) []byte {
	return pack(u32(0x67446698), errno, cookie, pack(data...))
}

func chunk(flags, kind u16, cookie u64, data ...any) []byte {
	return pack(u32(0x668e33ef), flags, kind, cookie, sized(data...))
}

var (
	greeting = pack("NBDMAGIC", "IHAVEOPT", u16(3))
	goDisk   = option(optGo, sized("disk"), u16(0))
	disc     = ask(cmdDisc, 0, 0, 0, 0)
)

func greet(t *testing.T, conn net.Conn) raw {
	t.Helper()
	c := raw{t, conn}
	c.expect(greeting)
	c.send(u32(3))
	return c
}

// greeted returns a client that may send options.
func (r *rig) greeted() raw { return greet(r.T, r.dial()) }

// opened returns a client that may send requests, and gets simple replies.
func (r *rig) opened() raw { return r.greeted().open() }

// structured returns a client with structured replies and the given meta contexts.
func (r *rig) structured(contexts ...string) raw { return r.greeted().selecting(contexts...).open() }

func queries(code u32, export string, queries ...string) []byte {
	data := pack(sized(export), u32(len(queries)))
	for _, q := range queries {
		data = pack(data, sized(q))
	}
	return option(code, data)
}

func (c raw) selecting(contexts ...string) raw {
	c.Helper()
	c.negotiate(option(optStructuredReply))
	if len(contexts) > 0 {
		c.negotiate(queries(optSetMetaContext, "disk", contexts...))
	}
	return c
}

func (c raw) open() raw { c.Helper(); c.negotiate(goDisk); return c }

// negotiate sends an option and skips the replies up to its ACK.
func (c raw) negotiate(option []byte) {
	c.Helper()
	c.send(option)
	for {
		head := c.take(20)
		data := c.take(int(be.Uint32(head[16:])))
		if kind := be.Uint32(head[12:]); kind == repAck {
			return
		} else if kind&repError != 0 {
			c.Fatalf("refused with %#x: %s", kind, data)
		}
	}
}

// refused sends an option, and returns the message of its error reply.
func (c raw) refused(option []byte, kind u32) string {
	c.Helper()
	c.send(option)
	c.expect(u64(0x3e889045565a9), option[8:12], kind)
	return string(c.take(int(be.Uint32(c.take(4)))))
}

// expectError takes an error chunk for cookie 1, and returns its message.
func (c raw) expectError(errno u32) string {
	c.Helper()
	c.expect(u32(0x668e33ef), u16(1), u16(1<<15+1), u64(1))
	length := be.Uint32(c.take(4))
	c.expect(errno, u16(length-6))
	return string(c.take(int(length - 6)))
}

func (c raw) send(parts ...any) {
	c.Helper()
	_, err := c.Write(pack(parts...))
	must(c.T, err)
}

// sendAll sends in the background, for as long as the other end reads.
func (c raw) sendAll(b []byte) { go func() { _, _ = c.Write(b) }() }

func (c raw) take(n int) []byte {
	c.Helper()
	b := make([]byte, n)
	_, err := io.ReadFull(c, b)
	must(c.T, err)
	return b
}

func (c raw) expect(parts ...any) {
	c.Helper()
	want := pack(parts...)
	if got := c.take(len(want)); !bytes.Equal(got, want) {
		c.Fatalf("got %.100x\nwant %.100x", got, want)
	}
}

// expectEnd checks that the connection closes at once, with nothing more said.
func (c raw) expectEnd() {
	c.Helper()
	_ = c.SetReadDeadline(time.Now().Add(time.Second))
	if rest, err := io.ReadAll(c); len(rest) > 0 || err != nil {
		c.Fatalf("got %.100x and error %v, want the end", rest, err)
	}
}

// expectSilence checks that the connection stays open and quiet for a long time.
func (c raw) expectSilence() {
	c.Helper()
	must(c.T, c.SetReadDeadline(time.Now().Add(time.Minute)))
	if _, err := c.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
		c.Fatalf("got a byte or the end (%v), want silence", err)
	}
	must(c.T, c.SetReadDeadline(time.Time{}))
}

// expectService checks that the connection still serves requests.
func (c raw) expectService() {
	c.Helper()
	c.send(ask(cmdCache, 0, 99, 0, 0))
	c.expect(simple(99, 0))
}
