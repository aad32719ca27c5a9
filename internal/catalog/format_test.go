package catalog

import (
	"bytes"
	"strings"
	"testing"

	"github.com/kelpie/kelpie/internal/ids"
)

const nextFormat = NewestFormat + 1

// novelty is a command of the next release.
type novelty struct{ Set }

func (novelty) since() Format { return nextFormat }

func upgraded(node ids.Node) Announce {
	a := announce(node)
	a.Format = nextFormat
	return a
}

// upgradable returns the catalog of a node that runs the next release, in a cluster
// that does not.
func upgradable(t *testing.T, nodes int) *rig {
	r := &rig{t, NewReading(nextFormat)}
	old := newRig(t, nodes)
	r.must(r.Restore(bytes.NewReader(old.written(old.Dump()))))
	return r
}

func TestNewerCommandWaitsForEveryNode(t *testing.T) {
	commands["novelty"] = novelty{}
	defer delete(commands, "novelty")
	r := upgradable(t, 3)
	entry := r.encode(novelty{})
	awaits := func(nodes string) {
		t.Helper()
		if err := r.Check(entry); !Refused(err, Conflict) || !strings.HasSuffix(err.Error(), "first: "+nodes) {
			t.Fatalf("while %s cannot read it, the leader says %v", nodes, err)
		}
		r.must(New().Restore(bytes.NewReader(r.written(r.Dump()))))
	}
	r.do(upgraded(1))
	awaits("n2, n3")
	r.do(upgraded(2), down(3))
	awaits("n3")
	r.do(announce(2), upgraded(3)) // n2 has gone back.
	awaits("n2")

	r.do(RemoveNode{unleased, 2})
	r.must(r.Check(entry))
	r.do(novelty{}, announce(3))
	r.expect("the format after a node has gone back too late", r.State().Format, nextFormat)
	r.refuses(AddNode{nodeNamed("old")}, Conflict, "Upgrade Kelpie on the node")
	if err := New().Restore(bytes.NewReader(r.written(r.Dump()))); err == nil {
		t.Error("an older release took the newer dump")
	}
}

func TestOlderReleaseStopsWhereTheFormatRises(t *testing.T) {
	r := newRig(t, 2)
	r.do(upgraded(1))
	before := r.State()
	_, err := r.Apply(term, r.encode(upgraded(2)))
	if err == nil || !strings.Contains(err.Error(), "Upgrade Kelpie on this node") || r.State() != before {
		t.Fatalf("it went on: %v", err)
	}
}
