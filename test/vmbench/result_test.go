package vmbench

import "testing"

// fleet spells out the names in result.json, which scripts depend on.
type fleet struct {
	Backend             string
	VMs, Failed, Repeat int
	Clone               float64 `json:"clone_seconds"`
	Boot                spread  `json:"boot_seconds"`
	Shutdown            spread  `json:"shutdown_seconds"`
	GuestRead           int64   `json:"guest_read_bytes"`
	ClusterRead         int64   `json:"cluster_read_bytes"`
	Gateways            []struct {
		Node    string
		Fetched int64   `json:"fetched_bytes"`
		Worth   float64 `json:"boots_worth"`
	}
	Rate         rate
	Interference struct {
		Alone, Shared rate
		Neighbours    rate `json:"neighbours_shared"`
		Own           rate `json:"neighbours_alone"`
		Pressure      float64
		Limit         float64 `json:"limit_bytes_per_second"`
	}
	Machines []struct {
		Host, Error, Console              string
		Clone, Boot, Fill, Work, Shutdown phase
	}
	Resources []struct{ Resource string }
}

type spread struct{ Mean, P50, P95, Max float64 }

type rate struct {
	IOPS  float64
	Bytes float64 `json:"bytes_per_second"`
}

type phase struct {
	Read    int64 `json:"read_bytes"`
	Written int64 `json:"written_bytes"`
}

// checkBooted fails unless each of so many VMs was timed, and read all of a boot.
func (f fleet) checkBooted(t *testing.T, backend string, vms int) {
	t.Helper()
	if f.Backend != backend || f.VMs != vms || len(f.Machines) != vms || f.Failed != 0 || f.Clone <= 0 ||
		f.Boot.Mean <= 0 || f.Boot.P50 <= 0 || f.Boot.P95 < f.Boot.P50 || f.Boot.Max < f.Boot.P95 || f.GuestRead < int64(vms)*payload {
		t.Fatalf("this is not a boot of %d on %s: %+v", vms, backend, f)
	}
	for _, vm := range f.Machines {
		if vm.Boot.Read < payload {
			t.Errorf("a VM on %s was ready when it had read %d bytes", backend, vm.Boot.Read)
		}
	}
}

// checkFetched fails unless the first gateways, and no others, each fetched about one boot.
func (f fleet) checkFetched(t *testing.T, gateways int) {
	t.Helper()
	if len(f.Gateways) < gateways {
		t.Fatalf("the gateways are %+v", f.Gateways)
	}
	for i, g := range f.Gateways {
		if used := i < gateways; used && (g.Fetched < payload || g.Worth < 0.8 || g.Worth > 1.3) || !used && g.Fetched != 0 {
			t.Errorf("for %d VMs, %s fetched %d bytes: %.2f boots' worth", f.VMs, g.Node, g.Fetched, g.Worth)
		}
	}
	// The disks count for themselves, and so vouch for the gateways.
	if boots := float64(f.ClusterRead) / float64(f.GuestRead) * float64(f.VMs); boots < 0.8 || boots > 1.3*float64(gateways) {
		t.Errorf("for %d VMs on %d gateways, the disks read %.2f boots' worth", f.VMs, gateways, boots)
	}
}
