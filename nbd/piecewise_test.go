package nbd

import (
	"context"
	"testing"
	"testing/synctest"
	"time"
)

func TestF35StalledClientsDelayNobody(t *testing.T) {
	for name, stall := range map[string][]byte{
		"in a payload":   pack(ask(cmdWrite, 0, 1, 0, maxPayload), "x"),
		"before a reply": ask(cmdRead, 0, 1, 0, maxPayload),
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(r *rig) {
				// Of this, 1 stalled client takes the ample half, and 16 more the reserve.
				const memory = 2 * maxPayload
				r.server.memory = newSharedMemory(memory)
				healthy, began := r.opened(), time.Now()
				var stalled []raw
				for _, count := range []int{10, 100} {
					for len(stalled) < count {
						c := r.opened()
						c.send(stall)
						stalled = append(stalled, c)
					}
					synctest.Wait()
					for _, size := range []u32{512 * kib, 5 * mib} {
						data := pattern(byte(count), int(size))
						healthy.send(ask(cmdWrite, 0, 1, 512, size), data)
						healthy.expect(simple(1, 0))
						healthy.send(ask(cmdRead, 0, 2, 512, size))
						healthy.expect(simple(2, 0, data))
					}
				}
				wantEqual(r.T, "the wait", time.Since(began), 0)
				wantEqual(r.T, "bytes lent", r.server.memory.lent.Load(), memory)

				healthy.expectSilence()
				r.wantCloses(r.T) // A paused guest keeps its disk.
				for _, c := range stalled {
					must(r.T, c.Close())
				}
				synctest.Wait()
				shared := r.server.memory
				wantEqual(r.T, "all memory is back", shared.ample.TryAcquire(memory/2) && shared.reserve.TryAcquire(memory/2), true)
			})
		})
	}
}

// withoutMemory is simulate for a server whose connections have only their own memory.
func withoutMemory(t *testing.T, story func(*rig)) {
	t.Helper()
	simulate(t, func(r *rig) {
		r.server.memory = newSharedMemory(0)
		story(r)
	})
}

// failFrom makes the calls fail that reach past an offset.
func (m *memory) failFrom(off int64) {
	m.before = func(_ context.Context, o op) error {
		if o.off+o.length > off {
			return ErrIO
		}
		return nil
	}
}

func TestPiecesAreCutAtAlignedOffsetsAndFlushedOnce(t *testing.T) {
	withoutMemory(t, func(r *rig) {
		c, data := r.structured(), pattern(1, 2*ownBytes)
		c.send(ask(cmdWrite, flagFUA, 1, 512, 2*ownBytes), data)
		c.expect(simple(1, 0))
		r.wantCalls(r.T, op{name: "write", off: 512, length: ownBytes - 512}, op{name: "write", off: ownBytes, length: ownBytes},
			op{name: "write", off: 2 * ownBytes, length: 512}, op{name: "flush"})

		c.send(ask(cmdRead, 0, 2, 512, 2*ownBytes))
		c.expect(chunk(0, chunkData, 2, u64(512), data[:ownBytes-512]))
		c.expect(chunk(0, chunkData, 2, u64(ownBytes), data[ownBytes-512:][:ownBytes]))
		c.expect(chunk(chunkDone, chunkData, 2, u64(2*ownBytes), data[2*ownBytes-512:]))

		c.send(ask(cmdRead, flagDF, 3, 512, 2*ownBytes))
		c.expect(chunk(chunkDone, chunkData, 3, u64(512), data))
		c.expectService()
	})
}

func TestAPieceThatFailsFailsItsRequest(t *testing.T) {
	withoutMemory(t, func(r *rig) {
		structured, plain := r.structured(), r.opened()
		r.failFrom(ownBytes)
		structured.send(ask(cmdWrite, 0, 1, 0, mib), make([]byte, mib))
		structured.expectError(u32(ErrIO))
		wantEqual(r.T, "pieces written", len(r.calls()), 2)
		structured.send(ask(cmdRead, 0, 1, 0, mib))
		structured.expect(chunk(0, chunkData, 1, u64(0), make([]byte, ownBytes)))
		structured.expectError(u32(ErrIO))
		structured.expectService()

		plain.send(ask(cmdRead, 0, 1, ownBytes, mib))
		plain.expect(simple(1, u32(ErrIO)))
		plain.expectService()
		// A simple reply that has begun cannot be taken back.
		plain.send(ask(cmdRead, 0, 1, 0, mib))
		plain.expect(simple(1, 0, make([]byte, ownBytes)))
		plain.expectEnd()
	})
}

func TestAClientThatLeavesEndsAPieceThatWaits(t *testing.T) {
	withoutMemory(t, func(r *rig) {
		r.hold(named("read"))
		c := r.opened()
		c.send(ask(cmdRead, 0, 1, 0, mib))
		synctest.Wait()
		must(r.T, c.Close())
		time.Sleep(2 * probeInterval)
		r.wantCloses(r.T, false)
	})
}

func TestShutdownFinishesAReadThatIsServedInPieces(t *testing.T) {
	withoutMemory(t, func(r *rig) {
		release := r.hold(named("read"))
		c := r.opened()
		c.send(ask(cmdRead, 0, 1, 0, mib))
		synctest.Wait()
		stopped := shutdownWithin(r.server, time.Minute)
		time.Sleep(time.Second)
		release()
		c.expect(simple(1, 0, make([]byte, mib)))
		must(r.T, <-stopped)
	})
}

func TestBlockStatusFitsInAConnectionsOwnMemory(t *testing.T) {
	withoutMemory(t, func(r *rig) {
		r.export.Contexts = []string{"x:1", "x:2", "x:3", "x:4", "x:5", "x:6", "x:7", "x:8"}
		for i := range u32(maxExtents) {
			r.extents = append(r.extents, Extent{Length: 512, Flags: i % 2})
		}
		c := r.structured(r.export.Contexts...)
		c.send(ask(cmdBlockStatus, 0, 1, 0, 512*maxExtents))
		for range r.export.Contexts {
			length := int(be.Uint32(c.take(chunkSize)[chunkSize-4:]))
			wantEqual(r.T, "bytes of a chunk", chunkSize+len(c.take(length)), ownBytes/len(r.export.Contexts))
		}
		c.expectService()
	})
}
