package wire

import (
	"bytes"
	"crypto/tls"
	"encoding/binary"
	"testing"
)

func rawHeader(k kind, head, body uint32) []byte {
	b := binary.LittleEndian.AppendUint32(nil, uint32(k))
	b = binary.LittleEndian.AppendUint32(b, head)
	b = binary.LittleEndian.AppendUint32(b, body)
	return binary.LittleEndian.AppendUint64(b, 1)
}

var malformed = [][]byte{
	rawHeader(0, 0, 0),
	rawHeader(99, 0, 0),
	rawHeader(kindHello, 0, 0),
	rawHeader(kindPing, 1, 0),
	rawHeader(kindError, 0, 1),
	rawHeader(kindRequest, MaxHead+1, 0),
	rawHeader(kindRequest, 0, MaxBody+1),
	rawHeader(kindReply, 1<<32-1, 1<<32-1),
}

func TestFrameLayoutIsAsDocumented(t *testing.T) {
	var b bytes.Buffer
	err := frame{kind: kindRequest, op: 0x0301, id: 7, head: []byte("h"), body: [][]byte{[]byte("b"), []byte("c")}}.writeTo(&b)
	const want = "\x02\x00" + "\x01\x03" + "\x01\x00\x00\x00" + "\x02\x00\x00\x00" + "\x07\x00\x00\x00\x00\x00\x00\x00" + "hbc"
	if err != nil || b.String() != want {
		t.Errorf("got %q, %v", b.String(), err)
	}
}

func TestMalformedRequestEndsItsConnectionAlone(t *testing.T) {
	simulate(t, func(r *rig) {
		a, _ := r.node(1), r.node(2)
		wait := r.flood(a, 2, opHold, 1, nil)
		for _, bad := range malformed {
			c := r.greeted(r.identity(1), laneData)
			must(c.tls.Write(bad))
			r.isDropped(c)
		}
		c := r.stranger()
		must(c.tls.Write(rawHeader(kindHello, helloLimits.head+1, 0)))
		r.isDropped(c)
		close(r.release)
		wait()
	})
}

func TestMalformedReplyFailsTheCall(t *testing.T) {
	simulate(t, func(r *rig) {
		a, b := r.node(1), must(New(r.listed(2)))
		defer b.Close()
		for _, bad := range malformed {
			go func() {
				c := b.open(must(b.config.Listener.Accept()), tls.Server)
				must(b.acceptor.handshake(c))
				_, _, _ = c.readFrame(messageLimits)
				_, _ = c.tls.Write(bad)
			}()
			r.fails(call(r.Context(), a, 2, opEcho), errMalformed, "unreachable")
		}
	})
}

// FuzzDecoder checks that what the decoder accepts is within its limits, and
// is encoded again as the very bytes that it read.
func FuzzDecoder(f *testing.F) {
	for _, bad := range malformed {
		f.Add(bad)
	}
	f.Add(append(rawHeader(kindRequest, 2, 3), "hhbbb"...))
	f.Add(append(rawHeader(kindPing, 0, 0), rawHeader(kindReply, 0, MaxBody)...))
	f.Fuzz(func(t *testing.T, input []byte) {
		d := decoder{r: bytes.NewReader(input)}
		var again bytes.Buffer
		for {
			h, err := d.header(messageLimits)
			if err != nil {
				return
			}
			if h.head > MaxHead || h.body > MaxBody {
				t.Fatalf("accepted %+v", h)
			}
			m, err := d.message(h, nil)
			if err != nil {
				return
			}
			err = frame{kind: h.kind, op: h.op, id: h.id, head: m.Head, body: [][]byte{m.Bytes()}}.writeTo(&again)
			if m.Body.Release(); err != nil || !bytes.HasPrefix(input, again.Bytes()) {
				t.Fatalf("%+v was encoded differently, or failed: %v", h, err)
			}
		}
	})
}
