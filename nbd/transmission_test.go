package nbd

import (
	"bytes"
	"context"
	"errors"
	"net"
	"os"
	"testing"
	"testing/synctest"
	"time"
)

func TestASlowRequestIsOvertaken(t *testing.T) {
	simulate(t, func(r *rig) {
		release := r.hold(named("flush"))
		c := r.opened()
		c.send(ask(cmdFlush, 0, 1, 0, 0), ask(cmdRead, 0, 2, 0, 2))
		c.expect(simple(2, 0, u16(0)))
		release()
		c.expect(simple(1, 0))
	})
}

func TestAWorkerTakesTheOldestRequest(t *testing.T) {
	var next u64
	w := newWorkers(func(r *request) {
		wantEqual(t, "request", r.cookie, next)
		next++
	})
	w.total, w.first = maxWorkers, maxRequests/2 // No worker starts, and the ring wraps.
	for cookie := range u64(maxRequests) {
		w.start(&request{header: header{cookie: cookie}})
	}
	w.close()
	w.work()
	wantEqual(t, "requests run", next, maxRequests)
}

func TestRepliesThatFinishTogetherShareAWrite(t *testing.T) {
	simulate(t, func(r *rig) {
		c := r.opened()
		c.send(ask(cmdFlush, 0, 1, 0, 0))
		synctest.Wait()
		c.send(bytes.Repeat(ask(cmdFlush, 0, 2, 0, 0), 10))
		synctest.Wait()
		c.expect(simple(1, 0))
		n, err := c.Read(make([]byte, kib))
		must(r.T, err)
		wantEqual(r.T, "bytes in one write", n, 10*simpleReplySize)
	})
}

func TestDiscDrainsTheRequestsFirst(t *testing.T) {
	simulate(t, func(r *rig) {
		release := r.hold(named("write"))
		c := r.opened()
		c.send(ask(cmdWrite, 0, 1, 0, 1), "x", disc)
		c.expectSilence()
		r.wantCloses(r.T)
		release()
		c.expect(simple(1, 0))
		c.expectEnd()
		r.wantCloses(r.T, true)
	})
}

func TestRequestsBeforeDiscRunThoughTheClientIsGone(t *testing.T) {
	simulate(t, func(r *rig) {
		release := r.hold(named("write"))
		c := r.opened()
		c.send(ask(cmdWrite, 0, 1, 0, 1), "x", ask(cmdFlush, 0, 2, 0, 0), disc)
		synctest.Wait()
		must(r.T, c.Close())
		synctest.Wait()
		release()
		synctest.Wait()
		wantEqual(r.T, "pages written", len(r.pages), 1)
		r.wantCloses(r.T, true)
	})
}

func TestABreakCancelsTheRequestsAtOnce(t *testing.T) {
	for _, last := range [][]byte{nil, disc[:10], pack(ask(cmdWrite, 0, 2, 0, 2), "x")} {
		simulate(t, func(r *rig) {
			r.hold(named("flush"))
			c := r.opened()
			c.send(ask(cmdFlush, 0, 1, 0, 0), last)
			synctest.Wait()
			must(r.T, c.Close())
			synctest.Wait()
			r.wantCloses(r.T, false)
			r.wantCalls(r.T, op{name: "flush"}) // Half a write is no write.
		})
	}
}

func TestABreakIsNoticedDuringBackPressure(t *testing.T) {
	flushes := bytes.Repeat(ask(cmdFlush, 0, 1, 0, 0), maxRequests+10)
	simulate(t, func(r *rig) {
		r.hold(named("flush"))
		c := r.opened()
		c.send(flushes)
		c.expectSilence()
		must(r.T, c.Close())
		time.Sleep(2 * probeInterval)
		r.wantCloses(r.T, false)
	})
	simulate(t, func(r *rig) {
		r.hold(named("flush"))
		c := r.opened()
		c.send(flushes, disc)
		must(r.T, c.Close())
		time.Sleep(time.Minute)
		r.wantCloses(r.T) // An end after DISC is no break.
	})
}

func TestABreakIsNoticedBehindAFullUnixSocket(t *testing.T) {
	m, cancelled := newMemory(mib), make(chan struct{}, maxRequests)
	full := make(chan struct{})
	m.before = func(ctx context.Context, o op) error {
		if o.name == "trim" {
			if o.off == maxRequests-1 {
				close(full)
			}
			<-ctx.Done()
			cancelled <- struct{}{}
		}
		return ctx.Err()
	}
	c := greet(t, dialUnix(t, serveUnix(t, &Server{Backend: m}))).open()
	for i := range u64(maxRequests) {
		c.send(ask(cmdTrim, 0, i, i, 1))
	}
	<-full
	c.send(ask(cmdWrite, 0, 999, 0, 2*readAhead), make([]byte, 2*readAhead))
	must(t, c.Close())
	select {
	case <-cancelled:
	case <-time.After(time.Minute):
		t.Fatal("the requests were not cancelled")
	}
}

func TestErrDisconnectClosesWithNoReplyOnceRequestsHaveReturned(t *testing.T) {
	simulate(t, func(r *rig) {
		r.before = func(ctx context.Context, o op) error {
			switch o.name {
			case "flush":
				return errors.Join(ErrIO, ErrDisconnect)
			case "trim":
				<-ctx.Done()
				time.Sleep(90 * time.Second)
			}
			return ctx.Err()
		}
		c := r.opened()
		c.send(ask(cmdTrim, 0, 1, 0, 1))
		synctest.Wait()
		c.send(ask(cmdFlush, 0, 2, 0, 0))
		c.expectSilence() // Or the client could reconnect, and be overtaken by the trim.
		r.wantCloses(r.T)
		time.Sleep(30 * time.Second)
		c.expectEnd()
		r.wantCloses(r.T, false)
	})
}

// deafToWriteDeadlines keeps the instant between a cancellation and the deadline
// that follows it open for good.
type deafToWriteDeadlines struct{ net.Conn }

func (c deafToWriteDeadlines) SetDeadline(t time.Time) error { return c.SetReadDeadline(t) }

func TestACancelledRequestGetsNoReply(t *testing.T) {
	simulate(t, func(r *rig) {
		r.hold(named("flush"))
		r.opened()
		client, server := net.Pipe()
		r.listener.conns <- deafToWriteDeadlines{server}
		c := greet(r.T, client).open()
		c.send(ask(cmdFlush, 0, 1, 0, 0))
		synctest.Wait()
		c.send(make([]byte, requestSize))
		defer c.Close()
		c.expectEnd()
	})
}

func TestABadRequestEndsThatConnectionAlone(t *testing.T) {
	simulate(t, func(r *rig) {
		bystander := r.opened()
		for _, bad := range [][]byte{
			make([]byte, requestSize), ask(cmdWrite, 0, 1, 0, 32*mib+1), ask(cmdWrite, 0, 1, 0, 1<<32-1),
		} {
			c := r.opened()
			c.send(bad)
			c.expectEnd()
		}
		r.wantCloses(r.T, false, false, false)
		bystander.expectService()
	})
}

func TestAFailedSendBreaksTheConnection(t *testing.T) {
	simulate(t, func(r *rig) {
		c := r.opened()
		must(r.T, r.peers[0].Conn.SetWriteDeadline(time.Now()))
		c.send(ask(cmdFlush, 0, 1, 0, 0))
		c.expectEnd()
		r.wantCloses(r.T, false)
	})
}

func TestAWriterSendsNothingAfterAnError(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		w := &vectorWriter{stream: near}
		must(t, near.SetWriteDeadline(longAgo))
		for range 2 {
			w.add([]byte("x"))
			wantError(t, w.flush(), os.ErrDeadlineExceeded)
			must(t, near.SetWriteDeadline(time.Time{}))
		}
		raw{t, far}.expectSilence()
	})
}
