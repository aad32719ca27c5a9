package nbd

import (
	"bytes"
	"errors"
	"io"
	"net"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

// feed sends input to a server, ignores its answers, and hangs up. The server must
// close what it opened, give back its memory, and go on serving.
func feed(t *testing.T, start func(*rig) raw, input []byte) {
	simulate(t, func(r *rig) {
		r.export.Size = mib
		c := start(r)
		go func() { _, _ = io.Copy(io.Discard, c) }()
		_, _ = c.Write(input)
		synctest.Wait()
		must(r.T, c.Close())
		synctest.Wait()
		wantEqual(r.T, "closes", len(r.closes), len(r.peers))
		wantEqual(r.T, "all memory is back", r.server.memory.ample.TryAcquire(sharedBytes/2), true)
		r.opened().expectService()
	})
}

func FuzzServerHandshake(f *testing.F) {
	f.Add(pack(u32(3), option(optList), option(optInfo, sized("disk"), u16(1), u16(2)), option(optStartTLS), option(optAbort)))
	f.Add(pack(u32(0), option(optExportName, "disk"), disc))
	f.Add(pack(u32(1), option(optStructuredReply), queries(optListMetaContext, "disk", "base:"),
		queries(optSetMetaContext, "disk", BaseAllocation), goDisk, ask(cmdBlockStatus, 0, 1, 0, 1)))
	f.Fuzz(func(t *testing.T, input []byte) {
		feed(t, func(r *rig) raw { return raw{r.T, r.dial()} }, input)
	})
}

func FuzzServerTransmission(f *testing.F) {
	for cmd := range cmdBlockStatus + 2 {
		f.Add(cmd%2 == 1, pack(ask(cmdWrite, flagFUA, 1, 5, 2), "xx", ask(cmd, 0, 2, 0, 512*kib)))
	}
	f.Fuzz(func(t *testing.T, structured bool, input []byte) {
		feed(t, func(r *rig) raw {
			if structured {
				return r.structured(BaseAllocation, dirtyContext)
			}
			return r.opened()
		}, input)
	})
}

func FuzzClientHandshake(f *testing.F) {
	f.Add(false, pack(greeting, slices.Concat(plainWelcome...)))
	f.Add(false, pack(greeting, slices.Concat(structuredWelcome...)))
	f.Add(true, pack(greeting, optionReply(optList, repServer, sized("disk"), "about"), optionReply(optList, repAck)))
	f.Fuzz(func(t *testing.T, list bool, input []byte) {
		synctest.Test(t, func(t *testing.T) {
			near, far := net.Pipe()
			go func() { _, _ = io.Copy(io.Discard, far) }()
			defer time.AfterFunc(time.Second, func() { _ = far.Close() }).Stop()
			raw{t, far}.sendAll(input)
			if list {
				_, _ = List(t.Context(), near, ClientOptions{})
			} else if c, err := Connect(t.Context(), near, "disk", ClientOptions{}); err == nil {
				wantEqual(t, "the size is negative", c.Export().Size < 0, false)
				_ = c.Close()
			}
			_, err := near.Write([]byte("x"))
			wantError(t, err, io.ErrClosedPipe)
		})
	})
}

// FuzzClientReplies answers a read, with cookie 1, and a status request, with cookie 2.
func FuzzClientReplies(f *testing.F) {
	f.Add(false, pack(simple(2, 5), simple(1, 0, "abcd")))
	f.Add(true, pack(data(0, 102, "cd"), chunk(1, 5, 2, []u32{9, 50, 1, 70, 0}), chunk(1, 2, 1, u64(100), u32(2))))
	f.Add(true, pack(chunk(0, 1<<15+1, 1, u32(5), u16(2), "no"), chunk(1, 0, 1)))
	f.Fuzz(func(t *testing.T, structured bool, input []byte) {
		welcome := map[bool][][]byte{false: plainWelcome, true: structuredWelcome}[structured]
		withScriptedServer(t, welcome, func(t *testing.T, c *Client, server raw) {
			p := []byte("????")
			read := background(func() error { return c.Read(t.Context(), p, 100) })
			server.take(requestSize)
			go func() {
				_, _ = server.Read(make([]byte, requestSize))
				_, _ = server.Write(input)
				_ = server.Close()
			}()
			if !structured {
				_ = c.Flush(t.Context())
			}
			extents, statusErr := c.Extents(t.Context(), BaseAllocation, 0, 100)
			left := int64(100)
			for _, e := range extents {
				left -= e.Length
			}
			wantEqual(t, "extents cover 1 to 100 bytes", left >= 0 && left < 100, statusErr == nil)

			if err := <-read; err != nil {
				wantEqual(t, "the error is of one kind", errors.Is(err, ErrDisconnect), !errors.As(err, new(Errno)))
			} else if !bytes.Contains(input, []byte("?")) {
				wantEqual(t, "a byte was left unread", bytes.Contains(p, []byte("?")), false)
			}
		})
	})
}
