package metrics

import (
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/health"
	"github.com/kelpie/kelpie/internal/recovery"
)

// troubled is a node with something to say in every metric.
func troubled() Reading {
	writes := api.Requests{Count: 7, Bytes: 8192, Errors: 1, Seconds: 40.5, Latencies: [20]int64{0: 2, 2: 4, 19: 1}}
	return Reading{
		Overview: health.Overview{
			Status: api.Status{
				Health: api.Degraded, Node: "n1", Leader: "n1", Member: true, Quorum: true, Volumes: 2,
				Nodes: []api.Node{{Name: "n1", State: api.Up}, {Name: "n2", State: api.Down, Mode: api.Maintenance}},
				Space: api.Space{SizeBytes: 900, UsedBytes: 100}, Moving: api.Moving{Groups: 11, BytesLeft: 12, SecondsLeft: 13},
			},
			Disks: []api.Disk{
				{ID: "old", Node: "n1", Path: "/a", State: api.Down},
				{ID: "new", Node: "n1", Path: "/a", State: api.Up, Full: true, Space: api.Space{SizeBytes: 90, UsedBytes: 89}},
				{ID: "far", Node: "n2", Path: "/elsewhere", State: api.Down},
			},
			Margins:   []health.Margin{{Policy: "3 copies", Groups: 9, Degraded: 5, Stalled: 3, Spare: -1}},
			LostBytes: 4096,
		},
		Traffic: api.NodeTraffic{Volumes: []api.IO{{Name: "db", Write: writes}}, Disks: []api.IO{{Name: "/b\"}\n\\", Read: writes}}},
		Upkeep:  recovery.Totals{Fetched: 21, Checked: 22, Repaired: 23, Unfinished: 24},
	}
}

func scraped(t *testing.T, r Reading) string {
	answer := httptest.NewRecorder()
	promhttp.HandlerFor(New(func() Reading { return r }), promhttp.HandlerOpts{}).ServeHTTP(answer, httptest.NewRequest(http.MethodGet, "/", nil))
	if answer.Code != http.StatusOK {
		t.Fatal(answer.Body)
	}
	return answer.Body.String()
}

func TestScrapeHasTheFigures(t *testing.T) {
	text := scraped(t, troubled())
	for line := range strings.Lines(`leader 1
health{state="degraded"} 1
health{state="ok"} 0
volume_request_seconds_bucket{op="write",volume="db",le="6.4e-05"} 2
volume_request_seconds_bucket{op="write",volume="db",le="0.000256"} 6
volume_request_seconds_bucket{op="write",volume="db",le="16.777216"} 6
volume_request_seconds_bucket{op="write",volume="db",le="+Inf"} 7
volume_request_seconds_sum{op="write",volume="db"} 40.5
volume_errors_total{op="write",volume="db"} 1
volume_bytes_total{op="read",volume="db"} 0
disk_bytes_total{disk="/b\"}\n\\",op="read"} 8192
disk_up{disk="/a",id="old"} 0
disk_up{disk="/a",id="new"} 1
disk_used_bytes{disk="/a"} 89
disk_full{disk="/a"} 1
recovery_fetched_bytes_total 21
scrub_checked_bytes_total 22
scrub_repairs_total 23
scrub_errors_total 24
cluster_used_bytes 100
cluster_lost_bytes 4096
cluster_node_up{node="n2"} 0
cluster_node_maintenance{node="n2"} 1
cluster_degraded_groups{policy="3 copies"} 5
cluster_stalled_groups{policy="3 copies"} 3
cluster_spare_zones{policy="3 copies"} -1
cluster_moving_bytes 12
`) {
		if !strings.Contains(text, "\nkelpie_"+line) {
			t.Errorf("the scrape lacks %s", line)
		}
	}
	if strings.Contains(text, "/elsewhere") {
		t.Error("the scrape has another node's disk")
	}
}

func TestStaleCatalogGivesNoFiguresOfTheCluster(t *testing.T) {
	r := troubled()
	r.Overview.Quorum = false
	text := scraped(t, r)
	if strings.Contains(text, "kelpie_cluster_") || !strings.Contains(text, "kelpie_leader 0") || !strings.Contains(text, "kelpie_volume_bytes_total") {
		t.Error(text)
	}
}

// families returns the metrics that a text names, a histogram's parts as the whole.
func families(text string) map[string]bool {
	names := map[string]bool{}
	for _, match := range regexp.MustCompile(`\b(kelpie_\w+?)(_bucket|_sum|_count)?\b`).FindAllStringSubmatch(text, -1) {
		names[match[1]] = true
	}
	return names
}

func read(t *testing.T, path string) string {
	text, err := os.ReadFile("../../" + path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestAlertsAndManualNameOnlyMetricsThatExist(t *testing.T) {
	served := families(scraped(t, troubled()))
	for _, path := range []string{"packaging/kelpie-alerts.yml", "docs/monitoring.md"} {
		named := families(read(t, path))
		if len(named) == 0 {
			t.Errorf("%s names no metric", path)
		}
		for name := range named {
			if !served[name] {
				t.Errorf("%s names %s, which no node serves", path, name)
			}
		}
	}
}

func TestManualHasEveryMetricAndAlert(t *testing.T) {
	manual := read(t, "docs/monitoring.md")
	names := families(scraped(t, troubled()))
	for _, alert := range regexp.MustCompile(`alert: (\w+)`).FindAllStringSubmatch(read(t, "packaging/kelpie-alerts.yml"), -1) {
		names[alert[1]] = true
	}
	for name := range names {
		if !strings.Contains(manual, "`"+name+"`") {
			t.Errorf("the manual lacks %s", name)
		}
	}
}
