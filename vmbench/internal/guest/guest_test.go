package guest

import (
	"bytes"
	"encoding/hex"
	"net/netip"
	"regexp"
	"strings"
	"testing"

	"libvirt.org/go/libvirtxml"

	"github.com/kelpie/kelpie/vmbench/internal/result"
)

func frame(t *testing.T, digits string) []byte {
	t.Helper()
	p, err := hex.DecodeString(strings.ReplaceAll(digits, " ", ""))
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func TestOnlyAnEchoRequestIsAPing(t *testing.T) {
	const macs, ends, ends6 = "ffffffffffff 525400123456 ", " 0000 0a00020f 0a000202 ", " fe800000000000000000000000000001 ff020000000000000000000000000001 "
	for digits, want := range map[string]bool{
		"0800 4500001c 00000000 4001" + ends + "08":          true,
		"0800 4600001c 00000000 4001" + ends + "01010100 08": true,  // With options.
		"0800 4500001c 00000000 4001" + ends + "00":          false, // A reply.
		"0800 4500001c 00000000 4011" + ends + "08":          false, // UDP.
		"86dd 60000000 0008 3a40" + ends6 + "80":             true,
		"86dd 60000000 0008 3a40" + ends6 + "85":             false, // A router solicitation.
	} {
		p := frame(t, macs+digits)
		if isEcho(p) != want {
			t.Errorf("isEcho(%s) is not %v", digits, want)
		}
		for n := range p {
			if isEcho(p[:n]) {
				t.Errorf("%d bytes of %s are a ping", n, digits)
			}
		}
	}
}

func TestARPIsAnsweredUnlessItIsAboutTheGuestItself(t *testing.T) {
	const request = "ffffffffffff 525400123456 0806 0001 0800 06 04 0001 525400123456 "
	asked := frame(t, request+"0a00020f 000000000000 0a000202")
	want := frame(t, "525400123456 020000000001 0806 0001 0800 06 04 0002 020000000001 0a000202 525400123456 0a00020f")
	if got := answerARP(asked); !bytes.Equal(got, want) {
		t.Errorf("the reply is %x", got)
	}
	for _, p := range [][]byte{frame(t, request+"00000000 000000000000 0a00020f"), frame(t, request+"0a00020f 000000000000 0a00020f"), asked[:41], want} {
		if answerARP(p) != nil {
			t.Errorf("%x was answered", p)
		}
	}
}

func TestConsoleMatchesAcrossWritesAndColoursAndKeepsItsEnd(t *testing.T) {
	c := console{pattern: regexp.MustCompile(`(?m)^host login: $`), matched: newSignal()}
	for _, part := range []string{strings.Repeat("noise\r\n", consoleKept), "\x1b[1mho", "st\x1b[", "0m\a log"} {
		_, _ = c.Write([]byte(part))
	}
	if c.matched.fired() {
		t.Fatal("it matched early")
	}
	_, _ = c.Write([]byte("in: "))
	if text := c.text(); !c.matched.fired() || len(text) > consoleKept || !strings.HasSuffix(text, "noise\nhost login:") {
		t.Errorf("matched is %v, and %d bytes end in %q", c.matched.fired(), len(text), text[len(text)-30:])
	}
}

func TestFioRateWeighsReadsAndWrites(t *testing.T) {
	got, err := fioRate([]byte(`note: a warning
		{"jobs": [{"read": {"iops": 300, "bw_bytes": 3000, "lat_ns": {"mean": 1e9}}, "write": {"iops": 100, "bw_bytes": 1000, "lat_ns": {"mean": 5e9}}}]}`))
	if want := (result.Rate{IOPS: 400, BytesPerSecond: 4000, LatencySeconds: 2}); got != want || err != nil {
		t.Errorf("the rate is %+v: %v", got, err)
	}
	for _, output := range []string{"", "fio: bad option", `{"jobs": []}`} {
		if _, err := fioRate([]byte(output)); err == nil {
			t.Errorf("%q has a rate", output)
		}
	}
}

func TestCardListensBeyondLoopbackOnlyOnAnotherHost(t *testing.T) {
	for us, want := range map[string]string{"127.0.0.1:7": `<local port="0" address="127.0.0.1"`, "192.0.2.1:7": `<local port="0" address="0.0.0.0"`} {
		to := netip.MustParseAddrPort(us)
		if text, err := (Spec{Disk: &libvirtxml.DomainDisk{}}).describe(&Host{}, to, to); err != nil || !strings.Contains(text, want) {
			t.Errorf("%s is missing: %v\n%s", want, err, text)
		}
	}
}
