package consensus

import (
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/poll"
	"github.com/kelpie/kelpie/internal/wire"
)

const (
	// leaderSilence is how long a non-voter believes in a leader that is silent.
	leaderSilence = 5 * nonvoterPace / 2
	// seekWidth is how many nodes are asked for the leader at once.
	seekWidth = 8
	// seekLimit is the longest wait for their answers, and between rounds.
	seekLimit = time.Second
	// trialLimit is how long a write may take on a node that is fit to be a voter.
	trialLimit = 2 * time.Second
)

// Standing is a node's own word on its part in the consensus.
type Standing struct {
	// Name is empty if the node runs an older release.
	Name string `json:",omitempty"`
	// Leader is the one that it knows to be there, if any, and Term is its term.
	Leader ids.Node
	Term   uint64
	Log    Position
	// Floor is past Log if the node lacks entries that it, or a node that it asked, had applied.
	Floor Position `json:",omitzero"`
	// Applied is committed, which Log may not be. It is zero if the node runs an older release.
	Applied Position `json:",omitzero"`
	Epoch   ids.Epoch
	Voters  []ids.Node
	// Abstains is set while the node does not vote: it cannot save its log, or is Rejoining.
	Abstains bool `json:",omitempty"`
	// Rejoining is set while the node lacks part of the log that it had, because of damage.
	Rejoining bool `json:",omitempty"`
}

// standingRequest asks for a Standing.
type standingRequest struct {
	// Trial, if set, has the node write to its log first. It Abstains if that takes so long.
	Trial time.Duration `json:",omitempty"`
}

func (m *Member) standing(ctx context.Context, _ ids.Node, q standingRequest) (Standing, error) {
	if m.ctx.Err() != nil {
		return Standing{}, context.Cause(m.ctx)
	}
	floor := m.floor()
	storage := m.config.Storage
	s := Standing{
		Name: m.config.Name, Log: storage.get().end(), Floor: floor, Epoch: m.config.Catalog.State().Epoch, Voters: m.Voters(),
		Applied: m.Applied(), Abstains: m.Abstains(), Rejoining: storage.Rejoining() != "",
	}
	if q.Trial > 0 && !s.Rejoining {
		s.Abstains = storage.tryWrite(ctx, q.Trial) != nil
	}
	if seen := m.view.get(); seen.leader == m.Leader() {
		s.Leader, s.Term = seen.leader, seen.term
	}
	return s, nil
}

// Poll asks nodes, all at once, how they stand. It returns the answers that
// came before ctx ended.
func (m *Member) Poll(ctx context.Context, nodes []ids.Node) map[ids.Node]Standing {
	return m.poll(ctx, nodes, standingRequest{})
}

// Abstainers returns those of some nodes that answer, and could not vote. Each writes to
// its log to find out, since a node with nothing to save has not noticed a frozen disk.
func (m *Member) Abstainers(ctx context.Context, nodes []ids.Node) (abstainers []ids.Node) {
	ctx, cancel := context.WithTimeout(ctx, trialLimit+seekLimit)
	defer cancel()
	for node, s := range m.poll(ctx, nodes, standingRequest{Trial: trialLimit}) {
		if s.Abstains {
			abstainers = append(abstainers, node)
		}
	}
	return abstainers
}

func (m *Member) poll(ctx context.Context, nodes []ids.Node, q standingRequest) map[ids.Node]Standing {
	var mu sync.Mutex
	answers := map[ids.Node]Standing{}
	each(nodes, func(node ids.Node) {
		s, err := wire.CallJSON[standingRequest, Standing](ctx, m.config.Endpoint, node, opStanding, q)
		if m.noteRefusal(err); err != nil {
			return
		}
		m.peerFloor.raise(s.Floor)
		m.peerFloor.raise(s.Applied)
		if s.Leader != 0 && s.Leader != m.config.Self {
			m.view.hint(s.Leader, s.Term)
		}
		mu.Lock()
		defer mu.Unlock()
		answers[node] = s
	})
	return answers
}

// seek asks around while no leader speaks to this node. So a new node finds the
// leader, one that has moved tells its address, and a removed one learns of it.
func (m *Member) seek() {
	for pause := firstPause; ; {
		wait := leaderSilence - time.Since(m.view.get().heard)
		switch {
		case m.engine.Load().inOffice() != nil:
			wait, pause = leaderSilence, lastPause
		case wait > 0:
			pause = lastPause
		default:
			m.askAround()
			wait, pause = pause, min(2*pause, seekLimit)
		}
		if !poll.Sleep(m.ctx, wait) {
			return
		}
	}
}

// Known returns every node that this one has heard of, in order, even if its log is lost.
func (m *Member) Known() []ids.Node {
	nodes := slices.Concat(m.config.Seeds, m.Members(), slices.Collect(maps.Keys(m.config.Catalog.State().Nodes)))
	slices.Sort(nodes)
	return slices.Compact(nodes)
}

func (m *Member) askAround() {
	nodes := m.Known()
	rand.Shuffle(len(nodes), func(i, j int) { nodes[i], nodes[j] = nodes[j], nodes[i] })
	nodes = slices.Concat(nodes[:min(seekWidth, len(nodes))], m.Voters(), []ids.Node{m.view.get().leader})
	ctx, cancel := context.WithTimeout(m.ctx, seekLimit)
	defer cancel()
	m.Poll(ctx, slices.DeleteFunc(nodes, func(n ids.Node) bool { return n == 0 || n == m.config.Self }))
}

// noteRefusal ends this node's membership if err says that it was removed.
func (m *Member) noteRefusal(err error) {
	if saysRemoved(err, m.config.Self) {
		m.fail(ErrRemoved)
	}
}

// saysRemoved reports whether err is a peer's word that self was removed. Other
// refusals, such as of its release, may pass.
func saysRemoved(err error, self ids.Node) bool {
	refused, ok := errors.AsType[*wire.RefusedError](err)
	if !ok {
		return false
	}
	without := catalog.State{LastNode: self}
	return strings.Contains(refused.Reason, without.CheckKey(self, nil).Error())
}
