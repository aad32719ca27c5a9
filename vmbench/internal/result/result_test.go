package result

import (
	"encoding/csv"
	"strings"
	"testing"
)

func TestPercentilesAreByNearestRank(t *testing.T) {
	var values []float64
	for v := 32.0; v > 0; v-- {
		values = append(values, v)
	}
	if got, want := SpreadOf(values), (Spread{Mean: 16.5, P50: 16, P95: 31, Max: 32}); got != want {
		t.Errorf("the spread is %+v, not %+v", got, want)
	}
}

func partlyFailed() *Fleet {
	return &Fleet{Gateways: []Gateway{{FetchedBytes: 120}}, Machines: []*VM{
		{Boot: &Phase{Seconds: 4, Bytes: Bytes{Read: 100}}, Shutdown: &Phase{Seconds: 1, Bytes: Bytes{Written: 5}}},
		{Boot: &Phase{Seconds: 600, Bytes: Bytes{Read: 10}, Failed: true}, Error: "=1+1,\n\"so\""},
	}}
}

func TestAFailedPhaseCountsForItsBytesButNotItsTime(t *testing.T) {
	f := partlyFailed()
	f.SumUp()
	if f.Failed != 1 || f.BootSeconds.Max != 4 || f.ShutdownSeconds.Mean != 1 || f.GuestReadBytes != 110 || f.GuestWrittenBytes != 5 || f.BootsWorth() != 1.2 {
		t.Errorf("the fleet is %+v", f)
	}
}

func TestCSVKeepsTextAsTextAndGivesAFailureNoTime(t *testing.T) {
	var out strings.Builder
	if err := (&Run{Fleets: []*Fleet{partlyFailed()}}).WriteCSV(&out); err != nil {
		t.Fatal(err)
	}
	rows, err := csv.NewReader(strings.NewReader(out.String())).ReadAll()
	if err != nil {
		t.Fatal(err)
	}
	failed := map[string]string{}
	for i, name := range rows[0] {
		failed[name] = rows[2][i]
	}
	if failed["error"] != `'=1+1, "so"` || failed["boot_seconds"] != "" || failed["boot_read_bytes"] != "10" {
		t.Errorf("the row is %q", failed)
	}
}
