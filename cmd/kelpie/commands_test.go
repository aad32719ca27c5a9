package main

import (
	"context"
	"encoding/json"
	"reflect"
	"strings"
	"testing"
	"time"

	"libvirt.org/go/libvirtxml"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/pki"
)

func TestCommandsSendWhatWasTyped(t *testing.T) {
	n := newFakeNode(t)
	answer(n, api.InitCluster)
	answer(n, api.JoinCluster)
	answer(n, api.CreateToken)
	answer(n, api.GetSettings)
	answer(n, api.ChangeSettings)
	answer(n, api.SetMode)
	answer(n, api.Remove)
	answer(n, api.CreateVolume)
	answer(n, api.RenameVolume)
	answer(n, api.ResizeVolume)
	answer(n, api.DeleteVolume)
	answer(n, api.ReleaseVolume)
	token, n2 := pki.Token{Addresses: []string{"n1:7420"}}.String(), api.Member{Node: "n2"}
	for line, want := range map[string]any{
		"cluster init":                   api.None{},
		"cluster join " + token:          api.JoinRequest{Token: token},
		"cluster token":                  api.TokenRequest{TTLSeconds: 3600},
		"cluster set":                    api.None{},
		"cluster set rebuild-after 5s":   api.SettingsChange{RebuildAfterSeconds: new(5.0)},
		"cluster set recovery-rate 100M": api.SettingsChange{RecoveryRate: new(int64(100 << 20))},
		"cluster set scrub-interval 0":   api.SettingsChange{ScrubIntervalSeconds: new(0.0)},
		"node maintenance n2 on":         api.ModeChange{Member: n2, Mode: api.Maintenance, On: true},
		"node maintenance n2 off":        api.ModeChange{Member: n2, Mode: api.Maintenance},
		"node drain n2 --cancel":         api.ModeChange{Member: n2, Mode: api.Draining},
		"node remove n2 --yes":           n2,
		"disk remove --yes n2:/d":        api.Member{Disk: "n2:/d"},
		"volume create db 1.5T":          api.NewVolume{Name: "db", SizeBytes: 3 << 39, Scheme: api.Scheme{Copies: 3}},
		"volume rename db old":           api.Rename{Name: "db", NewName: "old"},
		"volume resize db 2G":            api.Resize{Name: "db", SizeBytes: 2 << 30},
		"volume resize db +1G":           api.Resize{Name: "db", SizeBytes: 1 << 30, Relative: true},
		"volume delete db --yes":         api.VolumeName{Name: "db"},
		"volume release db --yes":        api.VolumeName{Name: "db"},
	} {
		kelpie(t, line).prints()
		if o := kelpie(t, line+" --json"); !json.Valid([]byte(o.stdout)) {
			t.Errorf("%q printed %q", o.args, o.stdout)
		}
		if got := n.asked(); !reflect.DeepEqual(got, []any{want, want}) {
			t.Errorf("%q asked %+v, want %+v", line, got, want)
		}
	}
}

func TestFailuresExitWith1(t *testing.T) {
	n := newFakeNode(t)
	on(n, api.CreateVolume, func(api.NewVolume) (api.Volume, error) {
		return api.Volume{}, api.Errorf(api.Conflict, "too few zones\nAdd nodes.")
	})
	kelpie(t, "volume create db 1G").fails(exitFailure, "kelpie: too few zones\nAdd nodes.\n")
	kelpie(t, "status --dir /dev/null/none").fails(exitFailure, "no node is running at /dev/null/none\n")
	kelpie(t, "cluster wait --timeout 0 --dir /dev/null/none").fails(exitFailure, "no node is running")
}

func TestTokenIsPrintedAlone(t *testing.T) {
	answer(newFakeNode(t), api.CreateToken, api.Token{Token: "kelpie1_abc"})
	if o := kelpie(t, "cluster token"); o.stdout != "kelpie1_abc\n" || o.stderr != "" {
		t.Errorf("got %q and %q", o.stdout, o.stderr)
	}
}

func TestShrinkingNeedsConsent(t *testing.T) {
	n := newFakeNode(t)
	on(n, api.ResizeVolume, func(q api.Resize) (api.Volume, error) {
		if !q.Shrink {
			return api.Volume{}, api.Errorf(api.Unconfirmed, "shrinking destroys data")
		}
		return api.Volume{Name: q.Name, SizeBytes: q.SizeBytes}, nil
	})
	kelpie(t, "volume resize db 1G").fails(exitUsage, "shrinking destroys data\nAdd --yes")
	if asked := n.asked(); len(asked) != 1 {
		t.Errorf("asked %+v", asked)
	}
	kelpie(t, "volume resize db 1G --yes").prints("1 GiB")
}

func TestStatusSucceedsWhateverTheHealth(t *testing.T) {
	answer(newFakeNode(t), api.GetStatus, api.Status{
		Health: api.Unavailable, Member: true, Problems: []string{"it broke\nMend it."},
		Nodes:  []api.Node{{Name: "n3", State: api.Down, Mode: api.Maintenance}},
		Moving: api.Moving{Groups: 1024, TotalGroups: 4096, BytesLeft: 9 << 30, BytesPerSecond: 100 << 20, SecondsLeft: 92},
	})
	kelpie(t, "status").prints("unavailable", "down (maintenance)", "  - it broke\n    Mend it.\n", "75%", "9 GiB to fetch at 100 MiB/s, about 1m32s left")
	kelpie(t, "status --json").prints(`"health": "unavailable"`)
}

func TestWaitSaysWhatItWaitedFor(t *testing.T) {
	busy := api.Status{Health: api.Degraded, Problems: []string{"n3 is down"}, Pending: []string{"groups move"}}
	answer(newFakeNode(t), api.GetStatus, busy, busy, api.Status{Health: api.OK})
	kelpie(t, "cluster wait --timeout 0").fails(exitFailure, "degraded", "n3 is down", "groups move")
	kelpie(t, "cluster wait").prints("Health is ok")
}

func TestDrainReturnsOnceNothingIsLeft(t *testing.T) {
	n := newFakeNode(t)
	answer(n, api.SetMode)
	answer(n, api.GetDrain, api.Drain{Draining: true, Groups: 7}, api.Drain{Draining: true, Done: true}, api.Drain{Groups: 7})
	kelpie(t, "node drain n2").prints("holds nothing")
	if asked := n.asked(); len(asked) != 3 {
		t.Errorf("asked %+v", asked)
	}
	kelpie(t, "node drain n2").fails(exitFailure, "was cancelled")
}

func TestInterruptLeavesTheDrainGoing(t *testing.T) {
	ctx, interrupt := context.WithCancel(t.Context())
	n := newFakeNode(t)
	answer(n, api.SetMode)
	on(n, api.GetDrain, func(api.Member) (api.Drain, error) {
		interrupt()
		return api.Drain{Draining: true}, nil
	})
	var output strings.Builder
	status := run(ctx, []string{"node", "drain", "n2"}, nil, &output, &output)
	if status != exitFailure || !strings.Contains(output.String(), "goes on") || len(n.asked()) != 2 {
		t.Errorf("got status %d and %q", status, &output)
	}
}

func TestScrubReportsAndThenFailsIfAllIsNotWell(t *testing.T) {
	lost := []api.VolumeRanges{{Volume: "db", Ranges: api.Ranges{Ranges: []api.Range{{Offset: 8192, Length: 4096}}}}}
	answer(newFakeNode(t), api.Scrub, api.ScrubResult{CheckedBytes: 4096, Repaired: 1},
		api.ScrubResult{Lost: 1, Losses: lost}, api.ScrubResult{Errors: []string{"node n3 was not scrubbed"}})
	kelpie(t, "scrub --json").prints(`"checked_bytes": 4096`, `"repaired": 1`, `"lost": 0`)
	o := kelpie(t, "scrub")
	if o.fails(exitFailure, "1 block"); !strings.Contains(o.stdout, `volume "db": 4 KiB at offset 8192`) {
		t.Errorf("got %q", o.stdout)
	}
	kelpie(t, "scrub").fails(exitFailure, "node n3 was not scrubbed")
}

func TestRecoverSaysWhatItCost(t *testing.T) {
	ranges := api.Ranges{Bytes: 40 << 20}
	for i := range int64(10) {
		ranges.Ranges = append(ranges.Ranges, api.Range{Offset: i * 8 << 20, Length: 4 << 20})
	}
	answer(newFakeNode(t), api.RecoverCluster, api.Recovery{
		Nodes: []string{"n2", "n3"}, QuorumLost: true, LastHeard: time.Date(2026, 6, 15, 0, 0, 0, 0, time.UTC),
		Unvouched: []api.VolumeRanges{{Volume: "db", Ranges: ranges}}, FewerCopies: []string{"db", "web"},
	})
	kelpie(t, "cluster recover --yes").prints("- n3", "leader at 2026-06-1", `"db": 40 MiB in all: 4 MiB at offset 0,`, "and 2 more", "fewer copies or shards than they should: db, web")
	kelpie(t, "cluster recover --yes --json").prints(`"offset": 75497472`)
}

func TestRecoverAsksForACheckOfTheClientsIfThereAreAny(t *testing.T) {
	n := newFakeNode(t)
	answer(n, api.RecoverCluster, api.Recovery{QuorumLost: true})
	answer(n, api.ListClients, []api.Grant{{}}, []api.Grant{})
	kelpie(t, "cluster recover --yes").prints("kelpie client list")
	if out := kelpie(t, "cluster recover --yes").stdout; strings.Contains(out, "client") {
		t.Errorf("with no clients, it printed %s", out)
	}
}

func TestVolumeXML(t *testing.T) {
	const socket = "/var/lib/a&b/nbd.sock"
	answer(newFakeNode(t), api.GetVolume, api.VolumeInfo{Volume: api.Volume{Name: "db"}, NBDSocket: socket})
	plain := kelpie(t, "volume xml db")
	plain.prints(`<disk type="network" device="disk">`, `protocol="nbd" name="db"`, `dev="vda" bus="virtio"`,
		`type="raw" cache="none" error_policy="stop" rerror_policy="stop" discard="unmap"`)
	var disk libvirtxml.DomainDisk
	if err := disk.Unmarshal(plain.stdout); err != nil {
		t.Fatal(err)
	}
	if source := disk.Source.Network; source.Hosts[0].Socket != socket || source.Reconnect != nil {
		t.Errorf("got %s", plain.stdout)
	}
	kelpie(t, "volume xml db --target vdb --reconnect").prints(`dev="vdb"`, "<reconnect delay=")
	kelpie(t, "volume xml db --target sda").prints(`dev="sda" bus="scsi"`)
}
