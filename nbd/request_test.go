package nbd

import (
	"errors"
	"fmt"
	"strings"
	"testing"
)

func TestAnyByteRangeIsServed(t *testing.T) {
	simulate(t, func(r *rig) {
		plain, structured := r.opened(), r.structured()
		plain.send(ask(cmdWrite, 0, 1<<63, 4094, 5), "hello")
		plain.expect(simple(1<<63, 0))
		plain.send(ask(cmdRead, 0, 2, 4093, 7))
		plain.expect(simple(2, 0, "\x00hello\x00"))
		structured.send(ask(cmdRead, flagDF, 3, 4095, 3))
		structured.expect(chunk(1, 1, 3, u64(4095), "ell"))
	})
}

func TestCommandsReachTheDevice(t *testing.T) {
	simulate(t, func(r *rig) {
		c := r.opened()
		for _, request := range [][]byte{
			ask(cmdFlush, 0, 1, 0, 0),
			ask(cmdTrim, 0, 1, 1, 1<<32-1),
			ask(cmdCache, 0, 1, 2, 3),
			ask(cmdZero, 0, 1, 8<<30-5, 5),
			ask(cmdZero, 1<<1, 1, 6, 7),
			ask(cmdZero, 1<<4, 1, 8, 9),
		} {
			c.send(request)
			c.expect(simple(1, 0))
		}
		r.wantCalls(r.T, op{name: "flush"}, op{"trim", 1, 1<<32 - 1, 0}, op{"cache", 2, 3, 0},
			op{"zero", 8<<30 - 5, 5, 0}, op{"zero", 6, 7, NoHole}, op{"zero", 8, 9, Fast})
	})
}

func TestFUAWaitsForAFlushAfterTheChange(t *testing.T) {
	for name, request := range map[string][]byte{
		"write": pack(ask(cmdWrite, flagFUA, 1, 0, 1), "x"),
		"zero":  ask(cmdZero, flagFUA, 1, 0, 1),
		"trim":  ask(cmdTrim, flagFUA, 1, 0, 1),
	} {
		simulate(t, func(r *rig) {
			release := r.hold(named("flush"))
			c := r.opened()
			c.send(request)
			c.expectSilence()
			release()
			c.expect(simple(1, 0))
			r.wantCalls(r.T, op{name: name, length: 1}, op{name: "flush"})
		})
		for _, failing := range []string{name, "flush"} {
			simulate(t, func(r *rig) {
				r.fail(failing, ErrNoSpace)
				c := r.opened()
				c.send(request)
				c.expect(simple(1, 28))
			})
		}
	}
}

func TestFUAIsAcceptedOnEveryOtherCommand(t *testing.T) {
	simulate(t, func(r *rig) {
		c := r.structured(BaseAllocation)
		c.send(ask(cmdRead, flagFUA, 1, 0, 2))
		c.expect(chunk(1, 1, 1, u64(0), u16(0)))
		c.send(ask(cmdFlush, flagFUA, 2, 0, 0))
		c.expect(simple(2, 0))
		c.send(ask(cmdCache, flagFUA, 3, 0, 1))
		c.expect(simple(3, 0))
		c.send(ask(cmdBlockStatus, flagFUA, 4, 0, 1))
		c.expect(chunk(1, 5, 4, u32(0), u32(1), u32(3)))
	})
}

func TestRefusedRequestsKeepTheStreamInStep(t *testing.T) {
	const end = 8 << 30
	payload := pattern(1, 100*kib)
	for _, test := range []struct {
		name     string
		readOnly bool
		request  []byte
		errno    u32
	}{
		{"write past the end", false, pack(ask(cmdWrite, 0, 1, end-1, 100*kib), payload), 28},
		{"write that wraps", false, pack(ask(cmdWrite, 0, 1, 1<<64-1, 2), "xx"), 28},
		{"zero past the end", false, ask(cmdZero, 0, 1, end, 1), 28},
		{"read past the end", false, ask(cmdRead, 0, 1, end-1, 2), 22},
		{"read at a negative offset", false, ask(cmdRead, 0, 1, 1<<63, 1), 22},
		{"trim past the end", false, ask(cmdTrim, 0, 1, end-1, 2), 22},
		{"cache past the end", false, ask(cmdCache, 0, 1, end+1, 0), 22},
		{"status past the end", false, ask(cmdBlockStatus, 0, 1, end, 1), 22},
		{"status of nothing", false, ask(cmdBlockStatus, 0, 1, 0, 0), 22},
		{"oversized read", false, ask(cmdRead, 0, 1, 0, 32*mib+1), 75},
		{"unknown command", false, ask(8, 0, 1, 0, 1), 22},
		{"unknown flag", false, pack(ask(cmdWrite, 1<<15, 1, 0, 2), "xx"), 22},
		{"another command's flag", false, ask(cmdTrim, 1<<1, 1, 0, 1), 22},
		{"read-only write", true, pack(ask(cmdWrite, 0, 1, 0, 100*kib), payload), 1},
		{"read-only zero", true, ask(cmdZero, 0, 1, 0, 1), 1},
		{"read-only trim", true, ask(cmdTrim, 0, 1, 0, 1), 1},
	} {
		t.Run(test.name, func(t *testing.T) {
			simulate(t, func(r *rig) {
				r.export.ReadOnly = test.readOnly
				plain, structured := r.opened(), r.structured(BaseAllocation)
				plain.send(test.request)
				plain.expect(simple(1, test.errno))
				plain.expectService()
				structured.send(test.request)
				structured.expectError(test.errno)
				structured.expectService()
				r.wantCalls(r.T)
			})
		})
	}
}

func TestEmptyRequestsSucceedWithoutTheDevice(t *testing.T) {
	simulate(t, func(r *rig) {
		c := r.structured()
		for _, cmd := range []command{cmdWrite, cmdZero, cmdTrim, cmdCache} {
			c.send(ask(cmd, 0, 1, 0, 0))
			c.expect(simple(1, 0))
		}
		c.send(ask(cmdRead, 0, 1, 0, 0))
		c.expect(chunk(1, 0, 1))
		r.wantCalls(r.T)
	})
}

func TestErrorsOfTheDeviceReachTheClient(t *testing.T) {
	for _, test := range []struct {
		err     error
		errno   u32
		message string
	}{
		{fmt.Errorf("full: %w", ErrNoSpace), 28, "full: no space left on device"},
		{ErrNotSupported, 95, "operation not supported"},
		{errors.New("odd\x00\xff"), 5, "odd??"},
		{Errno(0), 5, "NBD error 0"},
		{errors.New(strings.Repeat("x", 995)), 5, strings.Repeat("x", 994)},
		{errors.New(strings.Repeat("€", 400)), 5, strings.Repeat("€", 331)},
	} {
		simulate(t, func(r *rig) {
			r.fail("read", test.err)
			plain, structured := r.opened(), r.structured()
			plain.send(ask(cmdRead, 0, 1, 0, 512))
			plain.expect(simple(1, test.errno))
			plain.expectService()
			structured.send(ask(cmdRead, 0, 1, 0, 512))
			wantEqual(r.T, "message", structured.expectError(test.errno), test.message)
			structured.expectService()
		})
	}
}

func TestBlockStatusAnswersForEachContext(t *testing.T) {
	simulate(t, func(r *rig) {
		c := r.structured(BaseAllocation, dirtyContext)
		c.send(ask(cmdWrite, 0, 1, 8*kib, 1), "x")
		c.expect(simple(1, 0))
		dirty := chunk(1, 5, 2, u32(1), u32(20*kib), u32(7))
		c.send(ask(cmdBlockStatus, 0, 2, 0, 20*kib))
		c.expect(chunk(0, 5, 2, u32(0), []u32{8 * kib, 3, 4 * kib, 0, 8 * kib, 3}), dirty)
		c.send(ask(cmdBlockStatus, flagReqOne, 2, 0, 20*kib))
		c.expect(chunk(0, 5, 2, u32(0), []u32{8 * kib, 3}), dirty)
	})
}

func TestExtentsAreFittedToTheRequest(t *testing.T) {
	var many []Extent
	var fitting []u32
	for i := range u32(2 * maxExtents) {
		many = append(many, Extent{1, i % 2})
		fitting = append(fitting, 1, i%2)
	}
	for _, test := range []struct {
		extents []Extent
		want    []u32
	}{
		{[]Extent{{512, 1}}, []u32{512, 1}},
		{[]Extent{{0, 2}, {512, 1}, {-1, 0}, {1 << 40, 3}, {512, 0}}, []u32{512, 1, mib - 512, 3}},
		{many, fitting[:2*maxExtents]},
	} {
		simulate(t, func(r *rig) {
			r.extents = test.extents
			c := r.structured(BaseAllocation)
			c.send(ask(cmdBlockStatus, 0, 1, 0, mib))
			c.expect(chunk(1, 5, 1, u32(0), test.want))
		})
	}
	simulate(t, func(r *rig) {
		r.extents = []Extent{}
		c := r.structured(BaseAllocation)
		c.send(ask(cmdBlockStatus, 0, 1, 0, mib))
		c.expectError(5)
	})
}
