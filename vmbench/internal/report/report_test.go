package report

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/kelpie/kelpie/vmbench/internal/result"
)

func TestAxesHaveRoundMarks(t *testing.T) {
	for span, want := range map[[2]float64]string{
		{0, 0}: "0 0.2 0.4 0.6 0.8 1", {3, 100}: "0 20 40 60 80 100", {0, 0.031}: "0 0.01 0.02 0.03 0.04", {-0.1, 0.6}: "-0.2 0 0.2 0.4 0.6",
	} {
		var labels []string
		for _, m := range covering("", span[0], span[1]).marks {
			labels = append(labels, m.label)
		}
		if got := strings.Join(labels, " "); got != want {
			t.Errorf("%v has the marks %s", span, got)
		}
	}
}

func TestACurveJoinsTheMeansOfItsRepeats(t *testing.T) {
	fleet := func(backend string, vms int, seconds float64) *result.Fleet {
		return &result.Fleet{Backend: backend, VMs: vms, BootSeconds: result.Spread{Mean: seconds, Max: seconds}}
	}
	fleets := []*result.Fleet{fleet("thin", 1, 2), fleet("thin", 1, 4), fleet("rbd", 1, 9), fleet("thin", 8, 0), fleet("thin", 8, 7)}
	c := figuresOf(result.Boot)[0].curve(fleets, "thin", []int{1, 8})
	if !slices.Equal(c.line, []point{{0, 3}, {1, 7}}) || len(c.dots) != 3 {
		t.Errorf("the curve is %+v", c)
	}
}

// Nothing was measured here, and all the text is markup.
func TestAPageIsWholeAndTextStaysText(t *testing.T) {
	const markup = `"><script src=//x></script>`
	for _, command := range []string{result.Boot, result.Replay, result.IO, result.Interfere} {
		f := &result.Fleet{
			VMs: 1, Failed: 1, Interference: &result.Interference{},
			Machines:  []*result.VM{{Name: markup, Error: markup, Console: markup, Boot: &result.Phase{Failed: true}}},
			Resources: []result.Series{{Resource: result.Processor, Name: markup}},
		}
		var page strings.Builder
		if err := Write(&page, &result.Run{Command: command, Stopped: markup, Settings: []result.Setting{{Value: markup}}, Fleets: []*result.Fleet{f}}); err != nil {
			t.Fatal(err)
		}
		if bad := regexp.MustCompile(`<script|<link|<img|url\(|NaN|Inf|ZgotmplZ`).FindString(page.String()); bad != "" || !strings.Contains(page.String(), "&lt;script") {
			t.Errorf("the page of %s has %q:\n%s", command, bad, &page)
		}
	}
}
