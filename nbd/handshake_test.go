package nbd

import (
	"crypto/tls"
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

// writableFlags is HAS_FLAGS, FLUSH, FUA, TRIM, WRITE_ZEROES, CACHE and FAST_ZERO.
const writableFlags u16 = 0b1100_0110_1101

func TestExportNameIsPaddedUnlessTheClientSaysOtherwise(t *testing.T) {
	simulate(t, func(r *rig) {
		for flags, padding := range map[u32]int{0: 124, 1: 124, 3: 0} {
			c := raw{r.T, r.dial()}
			c.expect(greeting)
			c.send(flags, option(optExportName, "disk"))
			c.expect(u64(8<<30), writableFlags, make([]byte, padding))
			c.expectService()
		}
	})
}

func TestInfoAndGoDescribeTheExport(t *testing.T) {
	simulate(t, func(r *rig) {
		r.export.Description = "a disk"
		c := r.greeted()
		for _, code := range []u32{optInfo, optGo} {
			c.send(option(code, sized("disk"), u16(4), u16(1), u16(2), u16(3), u16(999)))
			c.expect(
				optionReply(code, repInfo, u16(0), u64(8<<30), writableFlags),
				optionReply(code, repInfo, u16(3), u32(512), u32(4096), u32(32*mib)),
				optionReply(code, repInfo, u16(1), "disk"),
				optionReply(code, repInfo, u16(2), "a disk"),
				optionReply(code, repAck))
			r.wantCloses(r.T, true) // That of INFO alone.
		}
		c.expectService()
	})
}

func TestFlagsAndBlockSizesFollowTheExport(t *testing.T) {
	simulate(t, func(r *rig) {
		r.export = Export{Size: 1000, ReadOnly: true, MultiConn: true}
		c := r.greeted().selecting()
		c.send(goDisk)
		c.expect(
			optionReply(optGo, repInfo, u16(0), u64(1000), u16(0b0101_1000_1111)),
			optionReply(optGo, repInfo, u16(3), u32(1), u32(4096), u32(32*mib)),
			optionReply(optGo, repAck))
	})
}

func TestListThenAbort(t *testing.T) {
	simulate(t, func(r *rig) {
		c := r.greeted()
		c.send(option(optList))
		c.expect(optionReply(optList, repServer, sized("disk")), optionReply(optList, repAck))
		c.send(option(optAbort))
		c.expect(optionReply(optAbort, repAck))
		c.expectEnd()
	})
}

func TestTheTalkGoesOnAfterARefusedOption(t *testing.T) {
	simulate(t, func(r *rig) {
		c := r.greeted()
		c.refused(option(11), repErrUnsup)
		c.refused(option(12345, "with data"), repErrUnsup)
		c.refused(option(optStartTLS), repErrPolicy)
		c.refused(option(optList, "x"), repErrInvalid)
		c.refused(option(optStructuredReply, "x"), repErrInvalid)
		c.refused(option(optGo), repErrInvalid)
		c.refused(option(optGo, u32(1<<32-1), "disk", u16(0)), repErrInvalid)
		c.refused(option(optGo, sized("disk"), u16(2), u16(3)), repErrInvalid)
		c.refused(option(optGo, sized("disk"), u16(0), "x"), repErrInvalid)
		c.refused(option(optGo, sized(strings.Repeat("n", 4097)), u16(0)), repErrTooBig)
		c.refused(option(optListMetaContext, sized("disk"), u32(1<<32-1)), repErrInvalid)
		c.refused(queries(optListMetaContext, "other"), repErrUnknown)
		c.refused(queries(optSetMetaContext, "disk", BaseAllocation), repErrInvalid)
		message := c.refused(option(optGo, sized("other"), u16(0)), repErrUnknown)
		wantEqual(r.T, "message", message, `no disk "other": export not found`)
		c.open().expectService()
	})
}

func TestErrorsOfTheBackendReachTheClient(t *testing.T) {
	for err, reply := range map[error]u32{
		ErrNotFound: repErrUnknown, ErrPermission: repErrPolicy, ErrShutdown: repErrShutdown, errors.New("odd"): repErrUnknown,
	} {
		simulate(t, func(r *rig) {
			r.fail("open", fmt.Errorf("%s: %w", strings.Repeat("x", 2000), err))
			wantEqual(r.T, "message", r.greeted().refused(goDisk, reply), strings.Repeat("x", 994))
			r.wantCloses(r.T)
		})
	}
	simulate(t, func(r *rig) {
		r.fail("open", ErrDisconnect)
		c := r.greeted()
		c.send(goDisk)
		c.expectEnd()
	})
}

func TestABadHandshakeEndsThatConnectionAlone(t *testing.T) {
	simulate(t, func(r *rig) {
		bystander := r.opened()
		for _, bad := range [][]byte{
			pack(u32(4)),
			pack(u32(3), "IHAVEBAD", u32(optList), u32(0)),
			pack(u32(3), "IHAVEOPT", u32(optGo), u32(64*kib+1)),
			pack(u32(3), "IHAVEOPT", u32(12345), u32(1<<32-1)),
			pack(u32(3), option(optExportName, "other")),
		} {
			c := raw{r.T, r.dial()}
			c.expect(greeting)
			c.send(bad)
			c.expectEnd()
		}
		bystander.expectService()
	})
}

func TestOnlyTheHandshakeHasADeadline(t *testing.T) {
	simulate(t, func(r *rig) {
		r.hold(named("list"))
		idle, mute, held := r.opened(), r.greeted(), r.greeted()
		held.send(option(optList))
		time.Sleep(handshakeTimeout)
		mute.expectEnd()
		held.expectEnd()
		idle.expectSilence()
		idle.expectService()
	})
}

func TestTLSIsRequiredAndNothingBeforeItCounts(t *testing.T) {
	simulate(t, func(r *rig) {
		r.tls = mutualTLS(r.T)
		old := r.greeted()
		old.send(option(optExportName, "disk"))
		old.expectEnd()

		c := r.greeted()
		for _, o := range [][]byte{goDisk, option(optList), option(optStructuredReply), option(12345)} {
			c.refused(o, repErrTLSReqd)
		}
		c.refused(option(optStartTLS, "x"), repErrInvalid)
		c.negotiate(option(optStartTLS))
		c.Conn = tls.Client(c.Conn, r.tls)
		c.refused(option(optStartTLS), repErrInvalid)
		c.open().send(ask(cmdRead, 0, 1, 0, 2))
		c.expect(simple(1, 0, u16(0)))

		wantEqual(r.T, "opens", len(r.peers), 1)
		wantEqual(r.T, "client", r.peers[0].TLS.PeerCertificates[0].Subject.CommonName, "localhost")
		_, secure := r.peers[0].Conn.(*tls.Conn)
		wantEqual(r.T, "the peer's connection is TLS", secure, false)
	})
}

func TestListingMetaContexts(t *testing.T) {
	base := optionReply(optListMetaContext, repMetaContext, u32(0), "base:allocation")
	dirty := optionReply(optListMetaContext, repMetaContext, u32(0), dirtyContext)
	simulate(t, func(r *rig) {
		c := r.greeted()
		for query, want := range map[string][]byte{
			"": pack(base, dirty), "base:": base, "base:allocation base:": base, "x-test:": dirty, "base:all no:": nil,
		} {
			c.send(queries(optListMetaContext, "disk", strings.Fields(query)...))
			c.expect(want, optionReply(optListMetaContext, repAck))
		}
		r.wantCloses(r.T, true, true, true, true, true)
	})
}

func TestSelectingTakesWholeNamesOnly(t *testing.T) {
	simulate(t, func(r *rig) {
		c := r.greeted().selecting()
		c.send(queries(optSetMetaContext, "disk", "base:", dirtyContext, dirtyContext, "no:such"))
		c.expect(optionReply(optSetMetaContext, repMetaContext, u32(0), dirtyContext), optionReply(optSetMetaContext, repAck))
	})
}

func TestASelectionIsForgotten(t *testing.T) {
	var many []string
	for i := range maxContexts + 1 {
		many = append(many, fmt.Sprint("x-test:", i))
	}
	for _, forget := range []func(raw){
		func(c raw) { c.negotiate(queries(optSetMetaContext, "disk")) },
		func(c raw) { c.negotiate(queries(optSetMetaContext, "alias", BaseAllocation)) },
		func(c raw) { c.refused(option(optSetMetaContext), repErrInvalid) },
		func(c raw) { c.refused(queries(optSetMetaContext, "disk", many...), repErrTooBig) },
	} {
		simulate(t, func(r *rig) {
			r.export.Contexts = many
			c := r.greeted().selecting(BaseAllocation)
			forget(c)
			c.open().send(ask(cmdBlockStatus, 0, 1, 0, 512))
			c.expectError(22)
		})
	}
}

func TestADeviceIsClosedIfItsClientLeavesDuringGo(t *testing.T) {
	simulate(t, func(r *rig) {
		c := r.greeted()
		c.send(goDisk)
		must(r.T, c.Close())
		synctest.Wait()
		r.wantCloses(r.T, false)
	})
}
