package nbd

import (
	"context"
	"crypto/tls"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestStalledStrangersKeepNobodyOut(t *testing.T) {
	simulate(t, func(r *rig) {
		const places = 3
		r.server.MaxConns = places * lobbyShare
		local, port, config := r.opened(), newPipes(), mutualTLS(r.T)
		served := background(func() error { return r.server.ServeTLS(port, config) })
		secured := func() raw {
			c := greet(r.T, port.dial())
			c.negotiate(option(optStartTLS))
			c.Conn = tls.Client(c.Conn, config)
			return c.open()
		}
		early := secured()
		synctest.Wait()

		var strangers []raw
		for range 2 * r.server.MaxConns {
			c := greet(r.T, port.dial())
			c.negotiate(option(optStartTLS))
			strangers = append(strangers, c)
			synctest.Wait()
		}
		for _, c := range strangers[:len(strangers)-places] {
			c.expectEnd()
		}
		for _, c := range []raw{local, early, r.opened(), secured()} {
			c.expectService()
		}
		time.Sleep(handshakeTimeout)
		strangers[len(strangers)-1].expectEnd()
		_ = r.server.Shutdown(r.Context())
		must(r.T, <-served)
	})
}

func TestBrokenHandshakesDoNotFillTheLog(t *testing.T) {
	simulate(t, func(r *rig) {
		var log strings.Builder
		r.server.Log, r.tls = slog.New(slog.NewTextHandler(&log, nil)), mutualTLS(r.T)
		for range 2 {
			for range 20 {
				c := r.greeted()
				c.negotiate(option(optStartTLS))
				c.send([]byte("plain"))
				_ = c.Close()
				synctest.Wait()
			}
			time.Sleep(warnInterval)
		}
		wantEqual(r.T, "warnings", strings.Count(log.String(), "level=WARN"), warnBurst+1)
	})
}

// crowded is a Backend whose list is too long for any buffer.
type crowded struct {
	*memory
	listed chan struct{}
}

func (c crowded) List(context.Context, Peer) ([]string, error) {
	c.listed <- struct{}{}
	return []string{strings.Repeat("a", maxString), strings.Repeat("b", maxString)}, nil
}

func TestListsThatNobodyReadsAreBounded(t *testing.T) {
	simulate(t, func(r *rig) {
		backend := crowded{r.memory, make(chan struct{}, 2*maxListings)}
		r.server.Backend = backend
		for range cap(backend.listed) {
			r.greeted().send(option(optList))
		}
		synctest.Wait()
		wantEqual(r.T, "lists in memory", len(backend.listed), maxListings)
		r.opened().expectService()
	})
}
