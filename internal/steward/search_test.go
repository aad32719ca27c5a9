package steward

import (
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/kelpie/kelpie/internal/catalog"
)

var searchDepth = flag.Int("depth", 6, "how many events deep the search of a group's life goes")

// TestEveryLifeOfAGroup tries every order of events on one group and five disks, up to a
// depth. The catalog and the leader's decisions are real, and the disks are a model.
func TestEveryLifeOfAGroup(t *testing.T) {
	for _, scheme := range []catalog.Scheme{{Copies: 2}, {Copies: 3}, {K: 2, M: 1}, {K: 2, M: 2}} {
		t.Run(scheme.String(), func(t *testing.T) {
			s := search{seen: map[string]bool{}, heals: map[string]bool{}}
			if err := s.run(newWorld(t, scheme), *searchDepth); err != nil {
				t.Fatal(err)
			}
			t.Logf("%d states within %d events", len(s.seen), *searchDepth)
		})
	}
}

// search goes breadth first, so that the first fault it finds has a short story.
type search struct {
	seen  map[string]bool
	heals map[string]bool // States from which the group was seen to heal as far as it can.
}

// path is a world and how it came about.
type path struct {
	world
	last   event
	before *path
}

func (s *search) run(start world, depth int) error {
	frontier := []*path{{world: start}}
	for range depth {
		var next []*path
		for _, p := range frontier {
			for _, e := range slices.Concat(faults, duties) {
				after, err := p.follow(e)
				if err != nil {
					return err
				}
				if after == nil || s.seen[after.key()] {
					continue
				}
				s.seen[after.key()] = true
				if err := s.heal(after); err != nil {
					return err
				}
				next = append(next, after)
			}
		}
		frontier = next
	}
	return nil
}

// follow returns the path after one more event, or nil if that cannot happen now.
func (p *path) follow(e event) (*path, error) {
	after := path{p.world, e, p}
	if !e.happen(&after.world, e.disk) {
		return nil, nil
	}
	next := new(after)
	return next, next.explain(checkStep(&p.world, &next.world, e))
}

// heal lets the cluster do its duties with no further fault, and judges where that ends.
func (s *search) heal(p *path) error {
	const mostDuties = 60
	for range mostDuties {
		key := p.key()
		if s.heals[key] {
			return nil
		}
		defer func() { s.heals[key] = true }()
		next, err := p.nextDuty()
		if err != nil {
			return err
		}
		if next == nil {
			return p.explain(checkRest(&p.world))
		}
		p = next
	}
	return p.explain(fmt.Errorf("the cluster is still busy after %d duties", mostDuties))
}

func (p *path) nextDuty() (*path, error) {
	for _, e := range duties {
		next, err := p.follow(e)
		if err != nil || next != nil && next.key() != p.key() {
			return next, err
		}
	}
	return nil, nil
}

// explain adds the story to an error.
func (p *path) explain(err error) error {
	if err == nil {
		return nil
	}
	var story []string
	for ; p != nil; p = p.before {
		story = append(story, fmt.Sprintf("%-12v %v", p.last, &p.world))
	}
	slices.Reverse(story)
	return fmt.Errorf("%w\n%s", err, strings.Join(story, "\n"))
}
