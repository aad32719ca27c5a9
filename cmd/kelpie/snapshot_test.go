package main

import (
	"context"
	"encoding/json"
	"reflect"
	"slices"
	"testing"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/apiserver"
)

func TestSnapshotCommandsSendWhatWasTyped(t *testing.T) {
	n := newFakeNode(t)
	answer(n, api.CreateSnapshots)
	answer(n, api.ListSnapshots)
	answer(n, api.DeleteSnapshot)
	answer(n, api.RollBack)
	answer(n, api.CloneVolume, []api.Volume{{URIs: []string{"uri"}}})
	a, b := api.SnapshotName{Volume: "a", Name: "s"}, api.SnapshotName{Volume: "b", Name: "t"}
	for line, want := range map[string]any{
		"snapshot create a@s b@t":                   api.NewSnapshots{Snapshots: []api.SnapshotName{a, b}},
		"snapshot list a":                           api.VolumeName{Name: "a"},
		"snapshot delete a@s --yes":                 a,
		"snapshot rollback --yes b@t":               b,
		"volume clone a@s vm":                       api.NewClones{Parent: a, Name: "vm"},
		"volume clone a@s vm --count 20 --copies 2": api.NewClones{Parent: a, Name: "vm", Count: 20, Scheme: api.Scheme{Copies: 2}},
	} {
		kelpie(t, line).prints()
		if got := n.asked(); !reflect.DeepEqual(got, []any{want}) {
			t.Errorf("%q asked %+v, want %+v", line, got, want)
		}
	}
}

func TestDiffIsValidJSONOnlyIfItIsWhole(t *testing.T) {
	changes := []api.Change{{Range: api.Range{Length: 4096}}, {Range: api.Range{Offset: 8192, Length: 4096}, Zero: true}}
	apiserver.HandleFeed(newFakeNode(t).mux, api.DiffSnapshots, func(_ context.Context, q api.Comparison, send func([]api.Change)) (api.Difference, error) {
		if q.New == q.Old {
			return api.Difference{}, nil
		}
		send(changes[:1])
		if q.New == "gone" {
			return api.Difference{}, api.Errorf(api.NotFound, "the snapshot was deleted")
		}
		send(changes[1:])
		return api.Difference{Ranges: 2, Bytes: 8192, ZeroBytes: 4096}, nil
	})
	kelpie(t, "snapshot diff db@a db").prints("OFFSET", "zero\n8 KiB changed in 2 ranges: 4 KiB of data and 4 KiB of zeros.")
	kelpie(t, "snapshot diff db@a db@a").prints("Nothing changed")
	for newer, want := range map[string][]api.Change{"db@a": nil, "db@b": changes} {
		var got struct {
			Ranges []api.Change
			Bytes  int
		}
		o := kelpie(t, "snapshot diff --json db@a "+newer)
		if err := json.Unmarshal([]byte(o.stdout), &got); err != nil || !slices.Equal(got.Ranges, want) || got.Bytes != 4096*len(want) {
			t.Errorf("got %s, %v", o.stdout, err)
		}
	}
	o := kelpie(t, "snapshot diff --json db@a db@gone")
	if o.fails(exitFailure, "was deleted"); json.Valid([]byte(o.stdout)) {
		t.Errorf("half a diff looks whole: %s", o.stdout)
	}
}

func TestSnapshotXMLIsReadOnly(t *testing.T) {
	snapshots := []api.Snapshot{{SnapshotName: api.SnapshotName{Volume: "db", Name: "s"}}}
	answer(newFakeNode(t), api.GetVolume, api.VolumeInfo{Volume: api.Volume{Name: "db"}, Snapshots: snapshots, NBDSocket: "/nbd.sock"})
	kelpie(t, "volume xml db@s").prints(`name="db@s"`, "<readonly>")
	kelpie(t, "volume xml db@t").fails(exitFailure, "no snapshot db@t")
}
