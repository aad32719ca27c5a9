package wire

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"testing"
	"time"
)

func TestStreamCarriesBytesBothWaysAndEnds(t *testing.T) {
	onBothNetworks(t, func(r *rig) {
		a, b := r.node(1), r.node(2)
		listener := b.Streams()
		if listener.Addr().String() != b.config.Address {
			r.Errorf("the listener is at %v, want %v", listener.Addr(), b.config.Address)
		}
		near := must(a.DialStream(r.Context(), 2))
		far := must(listener.Accept())
		want := pattern(2 << 20)
		go func() {
			_, _ = io.CopyN(far, far, int64(len(want)))
			_ = far.Close()
		}()
		go func() { _, _ = near.Write(want) }()
		if got, err := io.ReadAll(near); err != nil || !bytes.Equal(got, want) {
			r.Errorf("got %d bytes that differ, or an error: %v", len(got), err)
		}
	})
}

func TestStreamListenerCanBeClosedAndOpenedAgain(t *testing.T) {
	simulate(t, func(r *rig) {
		a, b := r.node(1), r.node(2)
		first := b.Streams()
		time.AfterFunc(time.Second, func() { r.ok(errors.Join(first.Close(), first.Close())) })
		_, err := first.Accept()
		r.fails(err, net.ErrClosed, "")
		_, err = a.DialStream(r.Context(), 2)
		r.fails(err, ErrUnreachable, "takes no streams")
		if _, ok := errors.AsType[*RefusedError](err); ok {
			r.Error("a missing listener looks like a refusal of the node")
		}
		r.echo(a, 2, 1, 1)

		second := b.Streams()
		near, far := must(a.DialStream(r.Context(), 2)), must(second.Accept())
		time.Sleep(time.Hour) // No deadline of the handshake's is left on it.
		must(near.Write([]byte{1}))
		must(far.Read(make([]byte, 1)))
		r.ok(b.Close())
		_, err = second.Accept()
		r.fails(err, net.ErrClosed, "")
		_, err = far.Read(make([]byte, 1))
		r.fails(err, net.ErrClosed, "")
	})
}

func TestBlockedStreamEndsAtOnce(t *testing.T) {
	simulate(t, func(r *rig) {
		a := r.node(1)
		r.node(2).Streams()
		stream := must(a.DialStream(r.Context(), 2))
		r.net.Isolate("n2")
		time.AfterFunc(time.Second, func() { r.ok(stream.Close()) })
		r.within(2*time.Second, func() {
			_, err := stream.Write(make([]byte, 2<<20))
			r.fails(err, net.ErrClosed, "")
			_, err = a.DialStream(r.timeout(time.Second), 2)
			r.fails(err, context.DeadlineExceeded, "")
		})
	})
}
