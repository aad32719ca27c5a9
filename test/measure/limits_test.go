package measure

import (
	"encoding/json"
	"math"
	"path/filepath"
	"testing"

	"github.com/kelpie/kelpie/test/rig"
)

// interference is the part of vmbench's result that is judged here.
type interference struct {
	Shared           rate
	NeighboursShared rate    `json:"neighbours_shared"`
	LimitBytes       float64 `json:"limit_bytes_per_second"`
	LimitIOPS        float64 `json:"limit_iops"`
}

type rate struct {
	IOPS  float64
	Bytes float64 `json:"bytes_per_second"`
}

func interfere(b *testing.B, n *rig.Node, flags ...string) interference {
	b.Helper()
	argv := []string{rig.Vmbench(b), "interfere", "--dir", n.Dir,
		"--json", "--out", filepath.Join(rig.Dir(b), "out"), "--size", "16M", "--time", "3s"}
	var result struct {
		Fleets [1]struct{ Interference interference }
	}
	rig.Check(b, json.Unmarshal([]byte(rig.Run(b, append(argv, flags...)...)), &result))
	return result.Fleets[0].Interference
}

func percentOff(got, want float64) float64 { return 100 * math.Abs(got-want) / want }

func BenchmarkLimits(b *testing.B) {
	n := rig.NewCluster(b, 3, roomy).Any()
	small := interfere(b, n, "--limit-iops", "1000", "--block-size", "4K", "--writes", "0")
	figure{"error of a limit of 1,000 IOPS", percentOff(small.NeighboursShared.IOPS, small.LimitIOPS), "%"}.atMost(10)
	bulk := interfere(b, n, "--limit-bandwidth", "10M")
	figure{"error of a limit of 10 MiB/s", percentOff(bulk.NeighboursShared.Bytes, bulk.LimitBytes), "%"}.atMost(10)

	equal := interfere(b, n, "--neighbours", "15", "--block-size", "4K", "--random", "100", "--subject-writes", "100")
	total := equal.Shared.IOPS + equal.NeighboursShared.IOPS
	figure{"4 KiB writes of 16 equal volumes", total, "IOPS"}.print()
	figure{"share of one of them, against the mean", 100 * 16 * equal.Shared.IOPS / total, "%"}.print()
}
