package steward

import (
	"slices"
	"testing"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
)

func TestAGapIsEmptyOnlyIfNoDiskCanHaveItsLayers(t *testing.T) {
	gaps := []catalog.Span{{First: 2, Last: 3}, {First: 5, Last: 5}}
	has := func(drops uint64, layers ...ids.Layer) census {
		return census{10: {}, 20: {Layers: layers, Drops: drops}}
	}
	for what, c := range map[string]struct {
		first, second census
		want          []catalog.Span
	}{
		"has only live layers":  {has(7, 1, 4), has(7, 1, 4, 6), gaps},
		"has a dead layer":      {has(7, 3), has(7, 3), gaps[1:]},
		"has copied one":        {has(7), has(7, 5), gaps[:1]},
		"may have passed it on": {has(7), has(8), nil},
		"answered only once":    {census{10: {}}, has(0), nil},
	} {
		got := provedEmpty(gaps, c.first, c.second)
		if !slices.Equal(got, c.want) {
			t.Errorf("where a disk %s, %v pass for empty; want %v", what, got, c.want)
		}
	}
}
