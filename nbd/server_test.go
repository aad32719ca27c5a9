package nbd

import (
	"bytes"
	"context"
	"errors"
	"net"
	"os"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

func TestShutdownAnswersTheRequestsInFlight(t *testing.T) {
	simulate(t, func(r *rig) {
		release := r.hold(named("flush"))
		busy, idle, greeted, ungreeted := r.opened(), r.opened(), r.greeted(), raw{r.T, r.dial()}
		busy.send(ask(cmdFlush, 0, 1, 0, 0))
		synctest.Wait()

		done := shutdownWithin(r.server, time.Hour)
		synctest.Wait()
		for _, c := range []raw{idle, greeted, ungreeted} {
			c.expectEnd()
		}
		busy.sendAll(ask(cmdTrim, 0, 2, 0, 1))
		busy.expectSilence()
		release()
		busy.expect(simple(1, 0))
		busy.expectEnd()
		must(r.T, <-done)
		r.wantCalls(r.T, op{name: "flush"})
		r.wantCloses(r.T, false, false)
	})
}

func TestShutdownStopsAPausedReader(t *testing.T) {
	simulate(t, func(r *rig) {
		release := r.hold(named("flush"))
		c := r.opened()
		c.send(bytes.Repeat(ask(cmdFlush, 0, 1, 0, 0), maxRequests+5))
		time.Sleep(probeInterval + probeTimeout/2) // In the middle of a probe.
		done := shutdownWithin(r.server, time.Hour)
		synctest.Wait()
		release()
		c.expect(bytes.Repeat(simple(1, 0), maxRequests))
		c.expectEnd()
		must(r.T, <-done)
	})
}

func TestShutdownOutOfTimeCancelsWithoutErrorReplies(t *testing.T) {
	simulate(t, func(r *rig) {
		r.before = func(ctx context.Context, o op) error {
			if o.name == "flush" {
				<-ctx.Done()
				time.Sleep(time.Second)
			}
			return ctx.Err()
		}
		waiting, deaf := r.opened(), r.opened()
		waiting.send(ask(cmdFlush, 0, 1, 0, 0))
		deaf.send(ask(cmdRead, 0, 1, 0, mib))
		synctest.Wait()

		start := time.Now()
		done := shutdownWithin(r.server, time.Minute)
		_, err := waiting.Read(make([]byte, 1))
		if err == nil {
			r.Fatal("a cancelled request was answered")
		}
		wantError(r.T, <-done, context.DeadlineExceeded)
		wantEqual(r.T, "the wait", time.Since(start), time.Minute+time.Second)
		r.wantCloses(r.T, false, false)
	})
}

func TestServeAfterShutdownClosesItsListener(t *testing.T) {
	var s Server
	must(t, s.Shutdown(t.Context()))
	l := newPipes()
	must(t, s.Serve(l))
	_, err := l.Accept()
	wantError(t, err, net.ErrClosed)
}

func TestServeSurvivesALackOfDescriptors(t *testing.T) {
	simulate(t, func(r *rig) {
		r.opened()
		for _, errno := range []syscall.Errno{syscall.EMFILE, syscall.ENFILE, syscall.ENOBUFS} {
			r.listener.errors <- &net.OpError{Op: "accept", Err: os.NewSyscallError("accept4", errno)}
		}
		r.opened().expectService()

		other, broken := newPipes(), errors.New("broken")
		served := background(func() error { return r.server.Serve(other) })
		other.errors <- broken
		wantError(r.T, <-served, broken)
	})
}

func TestTheConnectionLimitSpansListenersAndIsNamed(t *testing.T) {
	simulate(t, func(r *rig) {
		r.server.MaxConns = 2
		first, other := r.opened(), newPipes()
		serve(r.T, r.server, other, nil)
		second := greet(r.T, other.dial()).open()

		_, err := Connect(r.Context(), r.dial(), "disk", ClientOptions{})
		wantError(r.T, err, ErrPermission)
		if !strings.Contains(err.Error(), "limit of 2 connections") {
			r.Fatalf("%q does not name the limit", err)
		}
		synctest.Wait()

		for range maxRefusals {
			r.greeted()
		}
		raw{r.T, r.dial()}.expectEnd()
		time.Sleep(refusalTimeout + time.Second)
		r.greeted().refused(goDisk, repErrPolicy)

		first.send(disc)
		first.expectEnd()
		r.opened().expectService()
		second.expectService()
	})
}
