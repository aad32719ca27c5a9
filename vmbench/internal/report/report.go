// Package report draws a run as one page of HTML, which has no script and loads nothing.
package report

import (
	_ "embed" // For the page and its style.
	"fmt"
	"html/template"
	"io"
	"slices"

	"github.com/kelpie/kelpie/internal/units"
	"github.com/kelpie/kelpie/vmbench/internal/result"
)

// maxFailures bounds the consoles on a page. result.json has them all.
const maxFailures = 20

var (
	//go:embed report.html
	layout string
	//go:embed report.css
	style string

	pageTemplate = template.Must(template.New("report").Parse(layout))
)

type page struct {
	*result.Run
	Style    template.CSS
	VMs      string
	Failed   int
	Failures []*result.VM
	Charts   []plot
	Table    table
	Details  []detail
}

// detail is one fleet over time.
type detail struct {
	Title string
	Open  bool
	Plots []plot
}

// Write writes the page of a run that has at least one fleet.
func Write(w io.Writer, r *result.Run) error {
	failures, vms := r.Failures(), 0
	p := page{
		Run: r, Style: template.CSS(style), Failed: len(failures), Failures: failures[:min(len(failures), maxFailures)],
		Charts: bySize(r), Table: tabulate(r),
	}
	largest := slices.MaxFunc(r.Fleets, func(a, b *result.Fleet) int { return a.VMs - b.VMs })
	for _, f := range r.Fleets {
		vms += f.VMs
		title := fmt.Sprintf("%s on %s", units.Count(f.VMs, "VM"), f.Backend)
		if r.Fleets[len(r.Fleets)-1].Repeat > 1 {
			title += fmt.Sprint(", repeat ", f.Repeat)
		}
		p.Details = append(p.Details, detail{title, f == largest, overTime(f)})
	}
	p.VMs = fmt.Sprintf("%s in %s", units.Count(vms, "VM"), units.Count(len(r.Fleets), "fleet"))
	return pageTemplate.Execute(w, p)
}
