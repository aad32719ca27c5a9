package simnet

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

// scene is two hosts, a and b, with a connection from a to b.
type scene struct {
	*testing.T
	*Net
	listener net.Listener
	a, b     net.Conn
}

func run(t *testing.T, test func(s *scene)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		s := &scene{T: t, Net: New(1)}
		s.listener = must(s.Host("b").Listen("b:1"))
		s.a = must(s.dial("a", "b:1"))
		s.b = must(s.listener.Accept())
		test(s)
	})
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func errorOf[T any](_ T, err error) error { return err }

func (s *scene) dial(from, addr string) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(s.Context(), time.Minute)
	defer cancel()
	return s.Host(from).Dial(ctx, addr)
}

func (s *scene) is(err, want error) {
	s.Helper()
	if !errors.Is(err, want) {
		s.Errorf("got error %v, want %v", err, want)
	}
}

// hears checks what c reads in a minute, and what ends the reading: nil is EOF.
func (s *scene) hears(c net.Conn, text string, end error) {
	s.Helper()
	_ = c.SetReadDeadline(time.Now().Add(time.Minute))
	got, err := io.ReadAll(c)
	if s.is(err, end); string(got) != text {
		s.Errorf("read %q, want %q", got, text)
	}
}

func say(c net.Conn, text string) { must(io.WriteString(c, text)) }

var silence = os.ErrDeadlineExceeded

func TestBytesArriveInOrderWhateverTheLatency(t *testing.T) {
	run(t, func(s *scene) {
		s.SetLatency(0, time.Second)
		want := make([]byte, 3*window)
		_, _ = rand.NewChaCha8([32]byte{}).Read(want)
		go func() {
			for rest := want; len(rest) > 0; {
				rest = rest[must(s.a.Write(rest[:min(len(rest), rand.N(9000))])):]
			}
			_ = s.a.Close()
		}()
		if !bytes.Equal(must(io.ReadAll(s.b)), want) {
			s.Error("the bytes differ")
		}
		sent, _ := s.Traffic("a")
		if _, received := s.Traffic("b"); sent != 3*window || received != sent {
			s.Errorf("counted %d sent and %d received", sent, received)
		}
	})
}

func TestLatencyIsPerLinkAndFollowsTheSeed(t *testing.T) {
	var took [2]time.Duration
	for i := range took {
		run(t, func(s *scene) {
			s.SetLinkLatency("a", "b", time.Second, 2*time.Second)
			start := time.Now()
			say(s.a, "x")
			say(s.b, "y")
			if must(s.a.Read(make([]byte, 1))); time.Since(start) > defaultMaxLatency {
				s.Errorf("the way back took %v", time.Since(start))
			}
			must(s.b.Read(make([]byte, 1)))
			took[i] = time.Since(start)
		})
	}
	if took[0] != took[1] || took[0] < time.Second || took[0] > 2*time.Second {
		t.Errorf("took %v", took)
	}
}

func TestFullWindowBlocksUntilTheDeadline(t *testing.T) {
	run(t, func(s *scene) {
		time.AfterFunc(time.Second, func() { _ = s.a.SetDeadline(time.Now().Add(time.Second)) })
		n, err := s.a.Write(make([]byte, window+1))
		if s.is(err, silence); n != window {
			s.Errorf("wrote %d bytes", n)
		}
	})
}

func TestWritingToAClosedPeerGetsAReset(t *testing.T) {
	run(t, func(s *scene) {
		time.AfterFunc(time.Second, func() { _ = s.b.Close() })
		s.is(errorOf(s.a.Write(make([]byte, 3*window))), syscall.EPIPE)
		s.hears(s.b, "", net.ErrClosed)
	})
}

func TestCutStallsOneWayAndHealDeliversLate(t *testing.T) {
	for end, leave := range map[error]func(s *scene){
		nil:                func(s *scene) { _ = s.a.Close() },
		syscall.ECONNRESET: func(s *scene) { s.Crash("a", false) },
		silence:            func(s *scene) { s.Crash("a", true) },
	} {
		run(t, func(s *scene) {
			s.Cut("a", "b")
			say(s.a, "late")
			say(s.b, "prompt")
			s.hears(s.a, "prompt", silence)
			leave(s)
			s.hears(s.b, "", silence)
			s.Heal("a", "b")
			s.hears(s.b, "late", end)
		})
	}
}

func TestDialsHangUntilBothWaysAreWhole(t *testing.T) {
	run(t, func(s *scene) {
		s.Cut("b", "a")
		s.is(errorOf(s.dial("a", "b:1")), context.DeadlineExceeded)
		s.Isolate("b")
		s.is(errorOf(s.dial("newcomer", "b:1")), context.DeadlineExceeded)
		s.is(errorOf(s.dial("b", "b:1")), nil)
		say(s.a, "late")
		s.hears(s.b, "", silence)
		time.AfterFunc(time.Second, s.HealAll)
		s.is(errorOf(s.dial("a", "b:1")), nil)
		s.hears(s.b, "late", silence)
	})
}

func TestResetBreaksOnlyThatPair(t *testing.T) {
	run(t, func(s *scene) {
		other := must(s.dial("c", "b:1"))
		say(s.a, "lost")
		s.Reset("b", "a")
		s.hears(s.a, "", syscall.ECONNRESET)
		s.hears(s.b, "", syscall.ECONNRESET)
		s.hears(other, "", silence)
	})
}

func TestKilledHostResetsItsPeersAndFailsForGood(t *testing.T) {
	run(t, func(s *scene) {
		old := s.Host("b")
		s.Crash("b", false)
		s.hears(s.a, "", syscall.ECONNRESET)
		s.is(errorOf(s.dial("a", "b:1")), syscall.ECONNREFUSED)
		must(s.Host("b").Listen("b:1"))
		s.is(errorOf(s.listener.Accept()), net.ErrClosed)
		s.is(s.listener.Close(), nil)
		s.is(errorOf(s.dial("a", "b:1")), nil)
		s.is(errorOf(old.Listen("b:2")), errCrashed)
		s.is(errorOf(old.Dial(s.Context(), "b:1")), errCrashed)
		s.is(errorOf(s.b.Write([]byte{1})), errCrashed)
	})
}

func TestPowerLossIsSilentUntilThePeerSendsToTheRestartedHost(t *testing.T) {
	run(t, func(s *scene) {
		s.Crash("b", true)
		say(s.a, "anyone?")
		s.hears(s.a, "", silence)
		s.is(errorOf(s.dial("a", "b:1")), context.DeadlineExceeded)
		s.Host("b")
		s.hears(s.a, "", silence)
		say(s.a, "anyone?")
		s.hears(s.a, "", syscall.ECONNRESET)
	})
}

func TestAnAddressBelongsToTheHostThatListensOnIt(t *testing.T) {
	run(t, func(s *scene) {
		s.is(errorOf(s.Host("c").Listen("b:1")), syscall.EADDRINUSE)
		listener := must(s.Host("b").Listen("elsewhere:0"))
		unaccepted := must(s.dial("a", listener.Addr().String()))
		s.is(listener.Close(), nil)
		s.hears(unaccepted, "", syscall.ECONNRESET)
		s.Cut("a", "b")
		s.is(errorOf(s.dial("a", listener.Addr().String())), context.DeadlineExceeded)
	})
}
