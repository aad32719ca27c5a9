package dashboard

import (
	"context"
	"io"
	"net/http"
	"regexp"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/rates"
	"github.com/kelpie/kelpie/test/rig"
)

const mib = 1 << 20

func withHTTP(n *rig.Node) { n.Flags = []string{"--http", rig.Address()} }

func urlOf(n *rig.Node) string { return "http://" + n.Flags[1] }

func get(t *testing.T, url string) string {
	t.Helper()
	response, err := http.Get(url)
	rig.Check(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	rig.Check(t, err)
	return string(body)
}

// metric returns the value of one series, or -1 if there is none.
func metric(t *testing.T, n *rig.Node, series string) float64 {
	t.Helper()
	match := regexp.MustCompile(`\n` + regexp.QuoteMeta(series) + ` (.*)`).FindStringSubmatch(get(t, urlOf(n)+"/metrics"))
	if match == nil {
		return -1
	}
	value, err := strconv.ParseFloat(match[1], 64)
	rig.Check(t, err)
	return value
}

// keepBusy reads and writes a volume gently, until the test ends or stop is called.
func keepBusy(t *testing.T, n *rig.Node, volume string) (stop func()) {
	client, block := n.Open(volume), rig.Pattern(1, 4096)
	ctx, cancel := context.WithCancel(t.Context())
	var guest sync.WaitGroup
	guest.Go(func() {
		for pace := time.Tick(50 * time.Millisecond); ctx.Err() == nil; <-pace {
			for _, request := range []func(context.Context, []byte, int64) error{client.Write, client.Read} {
				if err := request(ctx, block, 0); err != nil && ctx.Err() == nil {
					t.Error(err)
					return
				}
			}
		}
	})
	stop = func() {
		cancel()
		guest.Wait()
	}
	t.Cleanup(stop)
	return stop
}

func TestDashboardFollowsAClusterThroughFailures(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, 3, withHTTP)
	n1, n2, n3 := c.Nodes[0], c.Nodes[1], c.Nodes[2]
	n1.Run("volume", "create", "base", "1G")
	n1.Run("snapshot", "create", "base@gold")
	n1.Run("volume", "clone", "base@gold", "vm1")
	stop := keepBusy(t, n2, "vm1")
	p := open(t, urlOf(n1))
	p.awaitText(".verdict.good", "Your data is safe No data would be lost if 2 zones failed")
	p.awaitText("tr:has(.indent)", "vm1 from @gold 3 copies 1 GiB 4 KiB n2")
	p.awaitText("tr:has(.indent)", "KiB/s")
	p.awaitText("figure:has(.curve.read):has(.curve.write) h3", "IOPS Throughput Latency")
	p.look("healthy")

	n3.Kill()
	p.awaitText(".verdict.warning", "Redundancy is reduced")
	p.awaitText(".problems code", "kelpie node remove n3 --yes")
	p.awaitText(".node.down", "n3 down")
	p.awaitText("#coverage", "without n3")
	p.awaitText(".recovery", "Pending")
	p.look("degraded")

	n1.Run("cluster", "set", "recovery-rate", "1M")
	n1.Write("base", 0, rig.Pattern(2, 32*mib))
	n3.Start()
	p.awaitText(".recovery", "% in place")
	p.look("recovering")
	n1.Run("cluster", "set", "recovery-rate", "0")
	p.awaitText(".verdict.good", "Your data is safe")
	if fetched := metric(t, n3, "kelpie_recovery_fetched_bytes_total"); fetched < 32*mib {
		t.Errorf("n3 says that it fetched %v bytes", fetched)
	}

	stop()
	n2.Kill()
	n3.Kill()
	p.awaitText(".verdict.bad", "There is no quorum")
	p.look("no-quorum")

	n1.Kill()
	p.awaitText(".verdict.lost", "Lost contact with node n1")
	p.wantCount("[data-feed]:not(.stale)", 0)
	p.look("lost")
	n1.Start()
	p.awaitText("#contact", "Live")
}

func TestMetricsAndTopCountWhatClientsDo(t *testing.T) {
	t.Parallel()
	n := rig.NewCluster(t, 1, withHTTP).Nodes[0]
	n.Run("volume", "create", "db", "1G", "--copies", "1")
	n.Write("db", 0, rig.Pattern(1, mib))
	n.Verify("db", 0, rig.Pattern(1, 4096))
	n.Run("scrub")
	for series, want := range map[string]float64{
		`kelpie_volume_bytes_total{op="write",volume="db"}`:             mib,
		`kelpie_volume_request_seconds_count{op="read",volume="db"}`:    1,
		`kelpie_disk_bytes_total{disk="` + n.Disks[0] + `",op="write"}`: mib,
		`kelpie_scrub_checked_bytes_total`:                              mib,
	} {
		if got := metric(t, n, series); got != want {
			t.Errorf("%s is %v, not %v", series, got, want)
		}
	}
	keepBusy(t, n, "db")
	rig.Await(t, "top to see a read", func() bool {
		read := rig.JSON[rates.Cluster](n, "top", "--interval", "200ms").Total.Read
		return read.Requests > 0 && read.Bytes == 4096*read.Requests && read.MeanSeconds > 0
	})
}

func TestDevSaysWhereItsDashboardIs(t *testing.T) {
	t.Parallel()
	dev := rig.Start(t, rig.Binary(t), "dev", "--dir", rig.Dir(t), "--nodes", "1", "--nbd", "")
	var said []string
	rig.Await(t, "dev to greet", func() bool {
		said = regexp.MustCompile(`The dashboard is at (\S+)\n`).FindStringSubmatch(dev.Output())
		return said != nil || !dev.Running()
	})
	if said == nil {
		t.Fatal("dev has exited")
	}
	rig.Contains(t, get(t, said[1]+"/health"), `"ok"`)
	dev.Stop()
}
