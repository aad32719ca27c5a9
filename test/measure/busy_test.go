package measure

import (
	"flag"
	"fmt"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/api"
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
	fio := rig.Start(b, "fio", "--name=busy", "--ioengine=nbd", "--uri="+n.URI("a"), "--size=1G",
		"--rw=randwrite", "--bssplit=4k/80:64k/15:1M/5", "--iodepth=16", "--time_based", fmt.Sprint("--runtime=", int(busyFlag.Seconds())),
		"--verify=crc32c", "--verify_backlog=256", "--verify_fatal=1", "--verify_state_save=0")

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
	rig.Contains(b, fio.Wait().Want(b, 0).Stdout, "err= 0", "READ:", "WRITE:")
	fmt.Printf("  %s of fio on busy cores: no error, and no rebuild\n", *busyFlag)
	figure{"share of the time that health was not ok", 100 * degraded / samples, "%"}.print()
}
