package nbd

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

func TestClientListsAndDescribes(t *testing.T) {
	for _, secure := range []bool{false, true} {
		simulate(t, func(r *rig) {
			r.export = Export{Size: mib, ReadOnly: true, MultiConn: true, Description: "a disk", Contexts: []string{dirtyContext}}
			if secure {
				r.tls = mutualTLS(r.T)
			}
			opts := ClientOptions{TLS: r.tls, Contexts: []string{"no:such", dirtyContext}}
			names, err := List(r.Context(), r.dial(), opts)
			must(r.T, err)
			wantEqual(r.T, "names", fmt.Sprint(names), "[disk]")

			c := r.connect(opts)
			if !reflect.DeepEqual(c.Export(), r.export) {
				r.Fatalf("got %+v, want %+v", c.Export(), r.export)
			}
			for name, flags := range map[string]u32{BaseAllocation: StateHole | StateZero, dirtyContext: 7} {
				extents, err := c.Extents(r.Context(), name, 0, mib)
				must(r.T, err)
				wantEqual(r.T, name, fmt.Sprint(extents), fmt.Sprint([]Extent{{mib, flags}}))
			}
			_, err = c.Extents(r.Context(), "no:such", 0, mib)
			wantError(r.T, err, ErrNotSupported)
			wantError(r.T, c.Trim(r.Context(), 0, 1), ErrPermission)
			must(r.T, c.Close())
			r.wantCloses(r.T, true, true)
		})
	}
}

func TestConnectReportsRefusals(t *testing.T) {
	simulate(t, func(r *rig) {
		_, err := Connect(r.Context(), r.dial(), "other", ClientOptions{})
		wantError(r.T, err, ErrNotFound)
		wantEqual(r.T, "text", err.Error(), `open NBD export "other": no disk "other": export not found`)
		_, err = Connect(r.Context(), r.dial(), "disk", ClientOptions{TLS: mutualTLS(r.T)})
		wantError(r.T, err, ErrPermission)
		wantEqual(r.T, "opens without TLS", len(r.peers), 0)
	})
	simulate(t, func(r *rig) {
		r.tls = mutualTLS(r.T)
		_, err := List(r.Context(), r.dial(), ClientOptions{})
		wantError(r.T, err, ErrPermission)
		_, err = Connect(r.Context(), r.dial(), "disk", ClientOptions{TLS: mutualTLS(r.T)})
		wantError(r.T, err, ErrDisconnect)
		wantEqual(r.T, "opens by a stranger", len(r.peers), 0)
	})
}

func TestOnlyTheHandshakeDependsOnTheContextOfConnect(t *testing.T) {
	simulate(t, func(r *rig) {
		r.hold(named("list"))
		ctx, cancel := context.WithTimeout(r.Context(), time.Second)
		defer cancel()
		c, err := Connect(ctx, r.dial(), "disk", ClientOptions{})
		must(r.T, err)
		_, err = List(ctx, r.dial(), ClientOptions{})
		wantError(r.T, err, context.DeadlineExceeded)
		must(r.T, c.Flush(r.Context()))
		must(r.T, c.Close())
	})
}

func TestAnErrorReplyIsNotABrokenConnection(t *testing.T) {
	for errno := range errnoText {
		simulate(t, func(r *rig) {
			r.fail("flush", fmt.Errorf("why: %w", errno))
			c := r.connect(ClientOptions{})
			err := c.Flush(r.Context())
			wantError(r.T, err, errno)
			wantEqual(r.T, "text", err.Error(), "why: "+errno.Error())
			wantEqual(r.T, "broken", errors.Is(err, ErrDisconnect), false)
			must(r.T, c.Cache(r.Context(), 0, 1))
		})
	}
	simulate(t, func(r *rig) {
		r.fail("flush", ErrDisconnect)
		c := r.connect(ClientOptions{})
		for _, err := range []error{c.Flush(r.Context()), c.Cache(r.Context(), 0, 1), c.Close()} {
			wantError(r.T, err, ErrDisconnect)
			wantEqual(r.T, "has a number", errors.As(err, new(Errno)), false)
		}
	})
}

func TestCallsArePipelinedAndCloseAwaitsThem(t *testing.T) {
	simulate(t, func(r *rig) {
		release := r.hold(named("flush"))
		c := r.connect(ClientOptions{})
		var results []<-chan error
		for range maxRequests {
			results = append(results, background(func() error { return c.Flush(r.Context()) }))
		}
		synctest.Wait()
		wantEqual(r.T, "requests in flight", len(r.calls()), maxRequests)
		results = append(results, background(c.Close))
		synctest.Wait()
		release()
		for _, result := range results {
			must(r.T, <-result)
		}
		wantError(r.T, c.Flush(r.Context()), ErrDisconnect)
		must(r.T, c.Close())
	})
}

func TestCallsThatAreCancelledInTheQueueLeaveNoTrace(t *testing.T) {
	simulate(t, func(r *rig) {
		release := r.hold(named("write"))
		c := r.connect(ClientOptions{})
		ctx, cancel := context.WithTimeout(r.Context(), time.Minute)
		defer cancel()
		p := make([]byte, mib)
		var results []<-chan error
		for range maxRequests + 10 { // Some reach the server, some the sender, some neither.
			results = append(results, background(func() error { return c.Write(ctx, p, 0) }))
		}
		for _, result := range results {
			wantError(r.T, <-result, context.DeadlineExceeded)
		}
		wantError(r.T, c.Flush(ctx), context.DeadlineExceeded)
		release()
		must(r.T, c.Flush(r.Context()))
		synctest.Wait()
		wantEqual(r.T, "calls in flight", len(c.link.slots)+len(c.link.calls), 0)
	})
}

func TestLongRangesAreSplit(t *testing.T) {
	simulate(t, func(r *rig) {
		c, ctx := r.connect(ClientOptions{}), r.Context()
		want, got := pattern(1, 32*mib+5), make([]byte, 32*mib+5)
		must(r.T, c.Write(ctx, want, 3))
		must(r.T, c.Read(ctx, got, 3))
		wantEqual(r.T, "the data is back", bytes.Equal(got, want), true)
		must(r.T, c.Cache(ctx, 1, 4<<30+1))
		wantError(r.T, c.Zero(ctx, 0, 8<<30+1, 0), ErrNoSpace)
		wantError(r.T, c.Write(ctx, want, -1), ErrInvalid)

		calls := []op{{"write", 3, 32 * mib, 0}, {"write", 32*mib + 3, 5, 0}, {"read", 3, 32 * mib, 0}, {"read", 32*mib + 3, 5, 0}}
		for gib := range int64(4) {
			calls = append(calls, op{"cache", gib<<30 + 1, 1 << 30, 0})
		}
		r.wantCalls(r.T, slices.Concat(calls, []op{{"cache", 4<<30 + 1, 1, 0}})...)
	})
}
