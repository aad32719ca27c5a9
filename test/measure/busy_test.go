package measure

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/test/rig"
)

var busyFlag = flag.Duration("duration", 10*time.Minute, "how long the busy machine is measured")

func BenchmarkBusy(b *testing.B) {
	rig.Need(b, "fio")
	c := rig.NewCluster(b, 4, roomy) // With three nodes, a rebuild would have nowhere to go.
	n := c.Any()
	n.Run("volume", "create", "a", "1G")
	c.AwaitHealthy()
	disks := func() []api.Disk { return rig.JSON[[]api.Disk](n, "disk", "list") }
	placed := disks()
	for range runtime.NumCPU() {
		rig.Start(b, "sh", "-c", "while :; do :; done")
	}
	results := filepath.Join(rig.Dir(b), "fio.json")
	fio := rig.Start(b, "fio", "--name=busy", "--ioengine=nbd", "--uri="+n.URI("a"), "--size=1G",
		"--rw=randwrite", "--bssplit=4k/80:64k/15:1M/5", "--iodepth=16", "--time_based", fmt.Sprint("--runtime=", int(busyFlag.Seconds())),
		"--verify=crc32c", "--verify_backlog=256", "--verify_fatal=1", "--verify_state_save=0", "--output-format=json", "--output="+results)

	var samples, degraded float64
	for end := time.Now().Add(*busyFlag); fio.Running() && time.Now().Before(end); time.Sleep(time.Second) {
		if samples++; n.Status().Health != api.OK {
			degraded++
		}
		// A disk that was ejected gets its own groups back. Only a rebuild gives it more.
		if now := disks(); !slices.EqualFunc(now, placed, func(d, was api.Disk) bool { return d.Groups <= was.Groups }) {
			b.Fatalf("a rebuild has begun: the disks were %+v, and are %+v", placed, now)
		}
	}
	fio.Wait().Want(b, 0)
	fmt.Printf("  %s of fio on busy cores: %d writes verified, no error, and no rebuild\n", *busyFlag, verified(b, results))
	figure{"share of the time that health was not ok", 100 * degraded / samples, "%"}.print()
}

// verified returns how many writes fio has read back.
func verified(b *testing.B, results string) int {
	var report struct {
		Jobs [1]struct {
			Read struct {
				Count int `json:"total_ios"`
			}
		}
	}
	text, err := os.ReadFile(results)
	rig.Check(b, err)
	text = text[max(0, bytes.IndexByte(text, '{')):] // The engine's greeting comes first.
	rig.Check(b, json.Unmarshal(text, &report))
	if report.Jobs[0].Read.Count == 0 {
		b.Fatalf("fio verified nothing:\n%s", text)
	}
	return report.Jobs[0].Read.Count
}
