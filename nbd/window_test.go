package nbd

import (
	"bytes"
	"testing"
	"testing/synctest"
	"time"
)

func TestAConnectionIsPausedAtItsLimits(t *testing.T) {
	for _, test := range []struct {
		length   u32
		admitted int
	}{{1, maxRequests}, {4 * mib, 16}, {2*mib + 1, 16}} {
		simulate(t, func(r *rig) {
			release := r.hold(named("read"))
			c := r.opened()
			c.send(bytes.Repeat(ask(cmdRead, 0, 1, 0, test.length), test.admitted+2))
			c.expectSilence()
			wantEqual(r.T, "requests in flight", len(r.calls()), test.admitted)
			release()
			synctest.Wait()
			wantEqual(r.T, "requests while replies wait", len(r.calls()), test.admitted)
			for range test.admitted + 2 {
				c.expect(simple(1, 0))
				c.take(int(test.length))
			}
			c.expectService()
		})
	}
}

func TestBusyConnectionsShareWhatOneMayHave(t *testing.T) {
	for _, test := range []struct{ others, each, gets int }{
		{16, 1, 48}, // Those that hold little take no more than that away.
		{1, 64, 32}, {3, 20, 16}, {40, 2, 2},
	} {
		simulate(t, func(r *rig) {
			release := r.hold(func(o op) bool { return o.length == mib })
			asked := map[raw]int{}
			busy := func(requests int) {
				c := r.opened()
				c.send(bytes.Repeat(ask(cmdRead, 0, 1, 0, mib), requests))
				asked[c] = requests
				synctest.Wait()
			}
			for range test.others {
				busy(test.each)
			}
			busy(64)
			wantEqual(r.T, "MiB that the last has in flight", len(r.calls())-test.others*test.each, test.gets)

			late := r.opened()
			late.send(ask(cmdRead, 0, 1, 0, 4*mib))
			late.expect(simple(1, 0))
			late.take(4 * mib) // One request goes, even if it is larger than a share.

			release()
			for c, requests := range asked {
				for range requests {
					c.expect(simple(1, 0))
					c.take(mib)
				}
			}
			synctest.Wait()
			wantEqual(r.T, "borrowers afterwards", r.server.memory.borrowers.Load(), 0)
			wantEqual(r.T, "bytes lent afterwards", r.server.memory.lent.Load(), 0)
		})
	}
}

func TestTheServerLendsNoMoreThanItsLimit(t *testing.T) {
	simulate(t, func(r *rig) {
		r.server.memory = newSharedMemory(4 * mib)
		release := r.hold(named("read"))
		var clients []raw
		for range 6 {
			c := r.opened()
			c.send(ask(cmdRead, 0, 1, 0, mib), ask(cmdRead, 0, 1, 0, mib))
			clients = append(clients, c)
			synctest.Wait()
		}
		time.Sleep(time.Minute) // A slow device is no reason to disconnect anyone.
		var inFlight int64
		for _, call := range r.calls() {
			inFlight += call.length
		}
		wantEqual(r.T, "bytes in flight", inFlight, 4*mib+4*ownBytes)

		release()
		for range 2 {
			for _, c := range clients {
				c.expect(simple(1, 0, make([]byte, mib)))
			}
		}
	})
}
