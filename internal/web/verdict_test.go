package web

import (
	"strings"
	"testing"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/health"
)

func TestVerdictIsTheWorstThatIsTrue(t *testing.T) {
	type o = health.Overview
	type margins = []health.Margin
	is := func(h api.Health) api.Status { return api.Status{Health: h, Member: true, Quorum: true} }
	whole, single := health.Margin{Spare: 2, FullSpare: 2}, health.Margin{}
	short := func(spare int) health.Margin { return health.Margin{Spare: spare, FullSpare: 2, Degraded: 1} }
	for _, c := range []struct {
		overview o
		tone     tone
		says     string
	}{
		{o{Status: health.Outsider("n1")}, unknown, "not in a cluster"},
		{o{Status: api.Status{Member: true}, Margins: margins{whole}}, bad, "no quorum"},
		{o{Status: is(api.OK)}, good, "no volumes yet"},
		{o{Status: is(api.OK), Margins: margins{whole}}, good, "is safe. No data would be lost if 2 zones"},
		{o{Status: is(api.OK), Margins: margins{single, whole}}, good, "is healthy. Volumes with 1 copy would lose data"},
		{o{Status: is(api.Degraded), Margins: margins{whole}}, warning, "needs attention"},
		{o{Status: is(api.Degraded), Margins: margins{short(1)}}, warning, "reduced. No data would be lost if 1 zone"},
		{o{Status: is(api.Degraded), Margins: margins{single, short(1)}}, warning, "reduced. Volumes with 1 copy"},
		{o{Status: is(api.Degraded), Margins: margins{single, short(0)}}, bad, "no redundancy left"},
		{o{Status: is(api.Degraded), Margins: margins{whole}, Unvouched: true}, bad, "may be stale"},
		{o{Status: is(api.Unavailable), Margins: margins{short(0)}}, bad, "writes are waiting"},
		{o{Status: is(api.Unavailable), Margins: margins{short(-1)}}, bad, "out of reach"},
		{o{Status: is(api.Degraded), Margins: margins{whole}, LostBytes: 4096}, bad, "is lost. 4 KiB"},
	} {
		if v := judge(c.overview); v.Tone != c.tone || !strings.Contains(v.Headline+". "+v.Detail, c.says) {
			t.Errorf("got %+v, want %s and %q", v, c.tone, c.says)
		}
	}
}
