package catalog

import (
	"testing"

	"github.com/kelpie/kelpie/internal/ids"
)

func TestPolicyKeepsTheNumberOfGroupsThatItWasMadeWith(t *testing.T) {
	r := newRig(t, 3)
	before := r.create("before", 1)
	for _, bad := range []int{0, -4, 48, 2 * ids.GroupsPerPolicy} {
		r.refuses(SetGroups{bad}, Invalid, "power of two")
	}
	r.do(SetGroups{16})
	for name, copies := range map[string]int{"same": 1, "few": 2} {
		c, err := r.State().NewVolume(name, gib, Scheme{Copies: copies}, noon)
		r.must(err)
		r.do(c)
	}
	r.expect("what format 1 does not store", r.volume(before).Groups, 0)
	for name, want := range map[string]int{"before": ids.GroupsPerPolicy, "same": ids.GroupsPerPolicy, "few": 16} {
		v, err := r.State().VolumeNamed(name)
		r.must(err)
		r.expect("groups of the policy of "+name, len(r.State().Policies[v.Policy].Groups), want)
		visited := map[int]bool{}
		for i := range want {
			visited[v.Group(ids.Index(want+i)).Number()] = true
		}
		for n := range want {
			r.expect("a run of objects visits each group of "+name, visited[n], true)
		}
	}
}
