package web

import (
	"slices"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/rates"
)

const (
	// sampleLife is a little less than the second that the page asks at.
	sampleLife = 900 * time.Millisecond
	// longestSample is the most time that a rate may span and still be called live.
	longestSample = 5 * time.Second
	// plotted is how far back the plots go.
	plotted = 2 * time.Minute
	// busiestVolumes is how many volumes' rates the page is sent.
	busiestVolumes = 500
)

// history is the cluster's recent traffic. It grows only while someone watches.
type history struct {
	site   *site
	last   api.Traffic
	lastAt time.Time
	points []point
}

// point is the traffic of all volumes, over the Seconds that ended Age seconds ago.
type point struct {
	at      time.Time
	Age     float64 `json:"age"`
	Seconds float64 `json:"seconds"`
	rates.IO
}

type trafficPage struct {
	// Now is nil until there are two readings.
	Now *rates.Cluster `json:"now"`
	// Points have the oldest first.
	Points []point `json:"points"`
}

// sample reads the counters once more.
func (h *history) sample() (document, time.Duration) {
	var page trafficPage
	if m := h.site.Member(); m != nil {
		if traffic, err := m.Traffic(h.site.ctx); err == nil { // The status says what is wrong otherwise.
			page.Now = h.add(traffic)
		}
	}
	h.points = slices.DeleteFunc(h.points, func(p point) bool { return time.Since(p.at) > plotted })
	page.Points = append([]point{}, h.points...)
	for i, p := range page.Points {
		page.Points[i].Age = time.Since(p.at).Seconds()
	}
	return encode(page), sampleLife
}

func (h *history) add(traffic api.Traffic) *rates.Cluster {
	before, elapsed := h.last, time.Since(h.lastAt)
	h.last, h.lastAt = traffic, time.Now()
	if elapsed > longestSample {
		return nil
	}
	now := rates.Between(before, traffic)
	now.Volumes = now.Volumes[:min(len(now.Volumes), busiestVolumes)]
	h.points = append(h.points, point{at: h.lastAt, Seconds: elapsed.Seconds(), IO: now.Total})
	return &now
}
