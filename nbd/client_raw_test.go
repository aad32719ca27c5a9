package nbd

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"
)

var (
	exportInfo = optionReply(optGo, repInfo, u16(0), u64(8*mib), writableFlags)
	// What servers of 8 MiB say to Connect.
	plainWelcome = [][]byte{
		optionReply(optStructuredReply, repErrUnsup),
		pack(exportInfo, optionReply(optGo, repAck)),
	}
	structuredWelcome = [][]byte{
		optionReply(optStructuredReply, repAck),
		pack(optionReply(optSetMetaContext, repMetaContext, u32(9), BaseAllocation), optionReply(optSetMetaContext, repAck)),
		plainWelcome[1],
	}
)

// scripted connects a client to a server that gives one answer to each option.
func scripted(t *testing.T, answers ...[]byte) (*Client, raw, error) {
	near, far := net.Pipe()
	server := raw{t, far}
	var client *Client
	connected := background(func() (err error) {
		client, err = Connect(t.Context(), near, "disk", ClientOptions{})
		return err
	})
	server.send(greeting)
	server.expect(u32(1))
	for _, answer := range answers {
		server.take(int(be.Uint32(server.take(16)[12:])))
		_, _ = server.Write(answer) // The client may hang up on it.
	}
	err := <-connected
	t.Cleanup(func() {
		_ = far.Close()
		if client != nil {
			_ = client.Close()
		}
	})
	return client, server, err
}

func withScriptedServer(t *testing.T, welcome [][]byte, story func(*testing.T, *Client, raw)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		client, server, err := scripted(t, welcome...)
		must(t, err)
		story(t, client, server)
	})
}

func data(flags u16, off u64, s string) []byte { return chunk(flags, 1, 1, off, s) }

func TestClientAssemblesARead(t *testing.T) {
	for _, test := range []struct {
		welcome [][]byte
		reply   []byte
	}{
		{plainWelcome, simple(1, 0, "ab\x00\x00ef")},
		{structuredWelcome, pack(data(0, 104, "ef"), data(0, 100, "ab"), chunk(0, 2, 1, u64(102), u32(2)), chunk(1, 0, 1))},
	} {
		withScriptedServer(t, test.welcome, func(t *testing.T, c *Client, server raw) {
			p := []byte("??????")
			result := background(func() error { return c.Read(t.Context(), p, 100) })
			server.expect(ask(cmdRead, 0, 1, 100, 6))
			server.send(test.reply)
			must(t, <-result)
			wantEqual(t, "data", string(p), "ab\x00\x00ef")
		})
	}
}

func TestClientDistrustsAReplyToARead(t *testing.T) {
	claim := func(kind u16, length u32) []byte { return pack(u32(0x668e33ef), u16(1), kind, u64(1), length) }
	for name, reply := range map[string][]byte{
		"bad magic":        make([]byte, 20),
		"unknown cookie":   simple(2, 0),
		"simple success":   simple(1, 0, "abcd"),
		"no data":          chunk(1, 0, 1),
		"too little":       data(1, 100, "abc"),
		"too much":         data(1, 100, "abcde"),
		"before":           data(1, 99, "abcd"),
		"after":            data(1, 101, "abcd"),
		"overlap":          pack(data(0, 100, "ab"), data(1, 101, "bc")),
		"huge data":        pack(claim(1, 1<<32-1), u64(100)),
		"huge hole":        chunk(1, 2, 1, u64(100), u32(1<<32-1)),
		"huge error":       claim(1<<15+1, 1<<32-1),
		"huge status":      claim(5, 1<<32-4),
		"extents":          chunk(1, 5, 1, []u32{9, 4, 0}),
		"unknown type":     chunk(1, 77, 1),
		"error 0":          chunk(1, 1<<15+1, 1, u32(0), u16(0)),
		"overlong message": chunk(1, 1<<15+1, 1, u32(5), u16(2), "x"),
	} {
		t.Run(name, func(t *testing.T) {
			withScriptedServer(t, structuredWelcome, func(t *testing.T, c *Client, server raw) {
				p := []byte("????????")
				result := background(func() error { return c.Read(t.Context(), p[2:6], 100) })
				server.take(requestSize)
				server.send(reply)
				err := <-result
				wantError(t, err, ErrDisconnect)
				wantError(t, err, errProtocol)
				wantEqual(t, "the bytes around the buffer", string(p[:2])+string(p[6:]), "????")
				server.expectEnd()
			})
		})
	}
}

func TestClientReportsTheFirstErrorOfAReply(t *testing.T) {
	withScriptedServer(t, structuredWelcome, func(t *testing.T, c *Client, server raw) {
		result := background(func() error { return c.Read(t.Context(), make([]byte, 2), 0) })
		server.take(requestSize)
		server.send(chunk(0, 1<<15+2, 1, u32(999), u16(3), "odd", u64(0)), chunk(0, 1<<15+1, 1, u32(5), u16(0)), data(1, 0, "ab"))
		err := <-result
		wantError(t, err, ErrInvalid)
		wantEqual(t, "text", err.Error(), "odd: invalid argument")
	})
}

func TestClientChecksExtents(t *testing.T) {
	for _, test := range []struct {
		reply []byte
		want  []Extent
		err   error
	}{
		{chunk(1, 5, 1, []u32{9, 60, 3, 60, 0, 60, 3}), []Extent{{60, 3}, {40, 0}}, nil},
		{chunk(1, 5, 1, []u32{9, 0, 3}), nil, errProtocol},
		{chunk(1, 5, 1, []u32{8, 60, 3}), nil, errProtocol},
		{pack(chunk(0, 5, 1, []u32{9, 60, 3}), chunk(1, 5, 1, []u32{9, 60, 3})), nil, errProtocol},
		{simple(1, 0), nil, errProtocol},
	} {
		withScriptedServer(t, structuredWelcome, func(t *testing.T, c *Client, server raw) {
			var extents []Extent
			result := background(func() (err error) {
				extents, err = c.Extents(t.Context(), BaseAllocation, 0, 100)
				return err
			})
			server.expect(ask(cmdBlockStatus, 0, 1, 0, 100))
			server.send(test.reply)
			wantError(t, <-result, test.err)
			wantEqual(t, "extents", fmt.Sprint(extents), fmt.Sprint(test.want))
		})
	}
}

func TestClientDistrustsAHandshake(t *testing.T) {
	ack := optionReply(optGo, repAck)
	for _, answer := range [][]byte{
		ack,
		optionReply(optList, repAck),
		optionReply(optGo, repServer),
		optionReply(optGo, repInfo, u16(0), u64(1)),
		pack(optionReply(optGo, repInfo, u16(0), u64(1<<63), writableFlags), ack),
		pack(exportInfo, optionReply(optGo, repInfo, u16(3), []u32{1, 512, 0}), ack),
		pack(u64(0x3e889045565a9), u32(optGo), u32(repInfo), u32(1<<32-1)),
	} {
		synctest.Test(t, func(t *testing.T) {
			_, server, err := scripted(t, plainWelcome[0], answer)
			wantError(t, err, errProtocol)
			server.expectEnd()
		})
	}
}

func TestClientSendsOnlyWhatTheServerOffers(t *testing.T) {
	welcome := [][]byte{plainWelcome[0], pack(
		optionReply(optGo, repInfo, u16(0), u64(mib), u16(hasFlags|canZero)),
		optionReply(optGo, repInfo, u16(3), []u32{1, 512, 1024}),
		optionReply(optGo, repAck))}
	withScriptedServer(t, welcome, func(t *testing.T, c *Client, server raw) {
		ctx := t.Context()
		for _, err := range []error{c.Flush(ctx), c.Trim(ctx, 0, 1), c.Cache(ctx, 0, 1), c.Zero(ctx, 0, 1, Fast)} {
			wantError(t, err, ErrNotSupported)
		}
		result := background(func() error { return c.Read(ctx, make([]byte, 2048), 0) })
		server.expect(ask(cmdRead, 0, 1, 0, 1024))
		server.send(simple(1, 5))
		wantError(t, <-result, ErrIO)
	})
}

func TestACancelledCallLeavesItsBufferAlone(t *testing.T) {
	withScriptedServer(t, plainWelcome, func(t *testing.T, c *Client, server raw) {
		p := make([]byte, mib)
		cancelMidway := func(call func(context.Context, []byte, int64) error, midway func()) {
			ctx, cancel := context.WithCancel(t.Context())
			result := background(func() error { return call(ctx, p, 0) })
			midway()
			cancel()
			wantError(t, <-result, context.Canceled)
		}
		half := pattern(1, mib/2)

		cancelMidway(c.Read, func() { server.take(requestSize); server.send(simple(1, 0, half)) })
		clear(p)
		server.send(half)
		synctest.Wait()
		wantEqual(t, "the buffer is untouched", bytes.Equal(p, make([]byte, mib)), true)

		cancelMidway(c.Write, func() { server.take(requestSize + mib/2) })
		copy(p[mib/2:], half)
		server.expect(make([]byte, mib/2))
		server.send(simple(2, 0))

		result := background(func() error { return c.Flush(t.Context()) })
		server.expect(ask(cmdFlush, 0, 3, 0, 0))
		server.send(simple(3, 0))
		must(t, <-result)
	})
}

func TestCloseGivesUpOnAServerThatStays(t *testing.T) {
	withScriptedServer(t, plainWelcome, func(t *testing.T, c *Client, server raw) {
		start, closed := time.Now(), background(c.Close)
		said, err := io.ReadAll(server)
		must(t, err)
		must(t, <-closed)
		wantEqual(t, "last words", string(said), string(disc))
		wantEqual(t, "the wait", time.Since(start), closeTimeout)
	})
}
