package web

import (
	"context"
	"encoding/json"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kelpie/kelpie/api"
)

// steady reads 100 times a second, and takes a moment to say so.
type steady struct {
	Member
	start time.Time
	asked int
}

func (s *steady) Traffic(context.Context) (api.Traffic, error) {
	s.asked++
	time.Sleep(time.Millisecond)
	uptime := time.Since(s.start)
	volumes := []api.IO{{Read: api.Requests{Count: int64(uptime / (10 * time.Millisecond))}}}
	return api.Traffic{Nodes: []api.NodeTraffic{{UptimeSeconds: uptime.Seconds(), Volumes: volumes}}}, nil
}

func watch(t *testing.T, story func(m *steady, look func() trafficPage)) {
	synctest.Test(t, func(t *testing.T) {
		m := &steady{start: time.Now()}
		traffic := share(new(history{site: newSite(t.Context(), Config{Member: func() Member { return m }})}).sample)
		story(m, func() (page trafficPage) {
			if err := json.Unmarshal(traffic.get().plain, &page); err != nil {
				t.Error(err)
			}
			return page
		})
	})
}

func TestManyViewersCostWhatOneDoes(t *testing.T) {
	watch(t, func(m *steady, look func() trafficPage) {
		var viewers sync.WaitGroup
		for range 50 {
			viewers.Go(func() { look() })
		}
		viewers.Wait()
		if m.asked != 1 {
			t.Errorf("the cluster was asked %d times", m.asked)
		}
	})
}

func TestHistoryIsBoundedAndKeepsItsGaps(t *testing.T) {
	watch(t, func(_ *steady, look func() trafficPage) {
		var page trafficPage
		for range 200 {
			time.Sleep(time.Second - time.Millisecond)
			page = look()
		}
		if len(page.Points) != 121 || page.Now == nil || page.Now.Total.Read.Requests != 100 {
			t.Errorf("there are %d points, and now is %+v", len(page.Points), page.Now)
		}
		time.Sleep(time.Minute)
		if page = look(); page.Now != nil || page.Points[len(page.Points)-1].Age < 60 {
			t.Errorf("a minute's average passes for the present: %+v", page.Now)
		}
	})
}
