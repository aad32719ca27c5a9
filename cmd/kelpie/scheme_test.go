package main

import (
	"reflect"
	"testing"

	"github.com/kelpie/kelpie/api"
)

func TestCodesAreSentAsTyped(t *testing.T) {
	n := newFakeNode(t)
	answer(n, api.CreateVolume)
	answer(n, api.CloneVolume, []api.Volume{{Name: "b"}})
	parent := api.SnapshotName{Volume: "a", Name: "s"}
	for line, want := range map[string]any{
		"volume create a 1K --ec 4+2":                  api.NewVolume{Name: "a", SizeBytes: 1024, Scheme: api.Scheme{EC: "4+2"}},
		"volume clone a@s b --ec=16+4 --matrix cauchy": api.NewClones{Parent: parent, Name: "b", Scheme: api.Scheme{EC: "16+4", Matrix: api.Cauchy}},
	} {
		kelpie(t, line).prints()
		if got := n.asked(); !reflect.DeepEqual(got, []any{want}) {
			t.Errorf("%q asked %+v, want %+v", line, got, want)
		}
	}
}

func TestEveryCommandRefusesABadPolicy(t *testing.T) {
	n := newFakeNode(t)
	for _, command := range []string{"volume create a 1G", "volume import - a", "volume clone a@s b", "snapshot receive a"} {
		for flags, want := range map[string]string{
			"--ec 4+2 --copies 3":        "not both",
			"--ec 1+2":                   "2 to 16 shards of data",
			"--ec 17+1":                  "not 17+1",
			"--ec 4+0":                   "1 to 4 of parity",
			"--ec 4+5":                   "not 4+5",
			"--ec 0+0":                   "Write it as K+M",
			"--ec 4":                     "Write it as K+M",
			"--ec 4:2":                   "Write it as K+M",
			"--ec 4++2":                  "Write it as K+M",
			"--ec -4+2":                  "Write it as K+M",
			"--ec=":                      "needs a value",
			"--ec 4+2 --matrix hilbert":  "vandermonde or cauchy",
			"--matrix cauchy":            "Add --ec",
			"--copies 2 --matrix cauchy": "only an erasure code",
			"--copies 0":                 "from 1 to 5",
		} {
			kelpie(t, command+" "+flags).fails(exitUsage, want)
		}
	}
	if asked := n.asked(); len(asked) > 0 {
		t.Errorf("asked %+v", asked)
	}
}
