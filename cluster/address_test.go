package cluster

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/kelpie/kelpie/internal/node"
)

func TestChooseHost(t *testing.T) {
	// A star marks the interface of the default route.
	for _, c := range []struct{ addresses, last, want string }{
		{"", "", "127.0.0.1"},
		{"10.0.0.1", "10.9.9.9", "10.0.0.1"},
		{"192.168.122.1 *10.0.0.1 *fd00::1", "", "10.0.0.1"},
		{"192.168.122.1 *10.0.0.1", "192.168.122.1", "192.168.122.1"},
		{"fd00::1", "", "fd00::1"},
		{"", "10.0.0.1", "10.0.0.1"},
		{"192.168.122.1 172.17.0.1", "10.0.0.1", "10.0.0.1"},
		{"*192.168.1.5 10.0.0.2", "10.0.0.1", "10.0.0.2"},
		{"10.0.0.1", "127.0.0.1", "10.0.0.1"},
		{"10.0.0.1 10.1.0.1 fd00::1", "", "several addresses: 10.0.0.1, 10.1.0.1\nSay with --advertise"},
	} {
		var candidates []hostAddress
		for word := range strings.FieldsSeq(c.addresses) {
			ip, routed := strings.CutPrefix(word, "*")
			candidates = append(candidates, hostAddress{netip.PrefixFrom(netip.MustParseAddr(ip), 24), routed})
		}
		got, err := chooseHost(candidates, c.last)
		if got != c.want && !strings.Contains(fmt.Sprint(err), c.want+" which") {
			t.Errorf("of %q it chose %q, %v; want %q", c.addresses, got, err, c.want)
		}
	}
}

func TestParseAdvertised(t *testing.T) {
	for text, want := range map[string]string{
		"10.0.0.1": "10.0.0.1:0", "kvm1.example:99": "kvm1.example:99", "fd00::1": "[fd00::1]:0", "[fd00::1]:9": "[fd00::1]:9",
		":7420": "", "0.0.0.0": "", "[::]:1": "", "a b:1": "", "host:65536": "", "host:http": "", "7420": "", "1.2.3.400:1": "",
	} {
		if got, err := parseAdvertised(text); (err != nil) != (want == "") || err == nil && got.String() != want {
			t.Errorf("%q is read as %v, %v; want %q", text, got, err, want)
		}
	}
}

func TestDefaultsComeFromTheLastStart(t *testing.T) {
	last := node.Labels{Name: "old", Zone: "old", Listen: ":9", Advertise: "kvm1"}
	for _, c := range []struct {
		given  Config
		last   node.Labels
		member bool
		want   string
	}{
		{Config{Name: "a"}, node.Labels{}, false, "a a :7420 "},
		{Config{}, last, true, "old old :9 kvm1"},
		{Config{Name: "a"}, last, true, "a old :9 kvm1"},
		{Config{Name: "a"}, last, false, "a a :9 kvm1"},
		{Config{Zone: "z", Listen: "h:1"}, last, true, "old z h:1 "},
	} {
		got := c.given.remembering(c.last, c.member)
		if text := strings.Join([]string{got.Name, got.Zone, got.Listen, got.Advertise}, " "); text != c.want {
			t.Errorf("%+v became %q, not %q", c.given, text, c.want)
		}
	}
}
