package catalog

import (
	"strings"
	"testing"

	"github.com/kelpie/kelpie/internal/ids"
)

func TestEverySchemeHasItsOwnID(t *testing.T) {
	byID := map[ids.Policy]Scheme{}
	for n := range 8 * 20 * 8 * 2 { // Each field goes from -1 to past its limit.
		s := Scheme{Copies: n%8 - 1, K: n/8%20 - 1, M: n/160%8 - 1, Cauchy: n >= 1280}
		if s.Check() != nil {
			continue
		}
		if other, taken := byID[s.ID()]; taken || ids.NewGroup(s.ID(), ids.GroupsPerPolicy-1).Policy() != s.ID() {
			t.Errorf("%v has the id of %v, or one that does not fit in a group's", s, other)
		}
		byID[s.ID()] = s
	}
	if want := 5 + 15*4*2; len(byID) != want {
		t.Errorf("%d schemes are allowed, not %d", len(byID), want)
	}
	// These are on users' disks.
	for id, want := range map[ids.Policy]Scheme{3: {Copies: 3}, 0x420: fourPlusTwo, 0x3040: {K: 16, M: 4, Cauchy: true}} {
		if byID[id] != want {
			t.Errorf("policy %#x is %v, not %v", uint64(id), byID[id], want)
		}
	}
}

func TestImpossibleCodesAreRefused(t *testing.T) {
	r := newRig(t, 6)
	for scheme, words := range map[Scheme]string{
		{K: 1, M: 2}: "not 1+2", {K: 17, M: 1}: "not 17+1", {K: 4}: "not 4+0", {K: 2, M: 5}: "not 2+5", {M: 1}: "not 0+1",
		{Copies: 3, K: 2, M: 1}: "not both", {Copies: 3, Cauchy: true}: "only an erasure code",
	} {
		r.refuses(CreateVolume{Name: "db", Size: gib, Scheme: scheme}, Invalid, words)
	}
}

func TestTooFewZonesSuggestAPolicyThatFits(t *testing.T) {
	for _, c := range []struct {
		zones  int
		scheme Scheme
		want   string
	}{
		{1, fourPlusTwo, "--copies 1"}, {2, fourPlusTwo, "--copies 2"}, {3, fourPlusTwo, "--ec 2+1"}, {4, fourPlusTwo, "--ec 2+2"},
		{5, fourPlusTwo, "--ec 3+2"}, {6, Scheme{K: 6, M: 3}, "--ec 3+3"}, {5, Scheme{K: 16, M: 4}, "--ec 2+3"},
	} {
		_, err := newRig(t, c.zones).State().NewVolume("db", gib, c.scheme, noon)
		if !Refused(err, Conflict) || !strings.HasSuffix(err.Error(), "Add nodes, or use "+c.want+".") {
			t.Errorf("%v in %d zones gave %v, want %s", c.scheme, c.zones, err, c.want)
		}
	}
}
