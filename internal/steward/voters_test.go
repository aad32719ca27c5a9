package steward

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
)

// ballotOf reads a word for each node: its zone, then any of v (votes), l (leads),
// b (down briefly), g (gone), d (draining) and x (leaving).
func ballotOf(nodes string) ballot {
	b := ballot{state: &catalog.State{Nodes: map[ids.Node]catalog.Node{}}}
	words := strings.Fields(nodes)
	b.gone = func(n ids.Node) bool { return strings.Contains(words[n-1], "g") }
	for i, word := range words {
		n := catalog.Node{ID: ids.Node(i + 1), Zone: word[:1], Down: strings.ContainsAny(word, "bg")}
		for _, mark := range word[1:] {
			switch mark {
			case 'v':
				b.voters = append(b.voters, n.ID)
			case 'l':
				b.leader = n.ID
			case 'd':
				n.Mode = catalog.Draining
			case 'x':
				b.leaving = n.ID
			}
		}
		b.state.Nodes[n.ID] = n
	}
	return b
}

func TestChoiceOfVoters(t *testing.T) {
	for _, c := range []struct {
		name, nodes, wanted string
		next                step
	}{
		{"one of two", "A Bvl", "[2]", step{}},
		{"three of four", "Avl B C D", "[1 2 3]", step{promote: 2}},
		{"five at most", "Avl Bv Cv D E F G", "[1 2 3 4 5]", step{promote: 4}},
		{"never two", "Avl B Cb", "[1]", step{}},
		{"spread over zones", "Avl Av Av B", "[1 2 4]", step{promote: 4}},
		{"three where five would die with a zone", "Avl Av Av Bv Cv", "[1 4 5]", step{demote: 2}},
		{"a blip changes nothing", "Avl Bv Cvb D", "[1 2 3]", step{}},
		{"add before removing", "Avl Bv Cvg D", "[1 2 4]", step{promote: 4}},
		{"then remove", "Avl Bv Cvg Dv", "[1 2 4]", step{demote: 3}},
		{"no candidate", "Avl Bvd Cvg", "[1 2 3]", step{}},
		{"three that are up, not five with two gone", "Avl Bv Cv Dvg Evg", "[1 2 3]", step{demote: 4}},
		{"a draining leader hands over", "Avld Bv Cv Dv", "[2 3 4]", step{handOver: true}},
		{"the dead lose their vote first", "Avl Bvx Cvg", "[1]", step{demote: 3}},
		{"the only voter leaves", "Avlx B", "[2]", step{promote: 2}},
		{"nobody could take over", "Avlx Bg", "[]", step{}},
	} {
		b := ballotOf(c.nodes)
		wanted := b.wanted()
		next := b.next(wanted, func(n ids.Node) bool { return !b.state.Nodes[n].Down })
		if fmt.Sprint(wanted) != c.wanted || next != c.next {
			t.Errorf("%s: wanted %v by %+v, not %s by %+v", c.name, wanted, next, c.wanted, c.next)
		}
	}
}

func TestLargeClusterOutlivesItsFounderAsSoonAsItIsSettled(t *testing.T) {
	run(t, 25, func(r *rig) {
		if m := r.Node(1).Member; len(m.Voters()) != 5 || len(m.Members()) != 25 {
			r.Fatalf("voters %v of members %v", m.Voters(), m.Members())
		}
		r.Kill(1)
		r.suspect(25, 1)
	})
}

func TestLostVoterIsReplacedButNotForABlip(t *testing.T) {
	run(t, 4, func(r *rig) {
		r.Kill(2)
		time.Sleep(goneAfter)
		if voters := r.Node(1).Member.Voters(); !slices.Contains(voters, 2) || r.stewards[1].VotersSettled(r.Context()) {
			r.Errorf("the voters are %v already", voters)
		}
		if voters := r.awaitVoters(10 * time.Second); !slices.Equal(voters, []ids.Node{1, 3, 4}) {
			r.Fatalf("the voters are %v", voters)
		}
		r.Kill(1)
		r.propose(catalog.Set{})
	})
}

func TestNodeThatHasNotCaughtUpGetsNoVote(t *testing.T) {
	run(t, 2, func(r *rig) {
		r.addStuckNode()
		for range 100 {
			time.Sleep(100 * time.Millisecond)
			if voters := r.Node(1).Member.Voters(); len(voters) != 1 {
				r.Fatalf("the voters are %v", voters)
			}
		}
	})
}
