package consensus

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/wire"
)

// The pause between attempts to reach a leader doubles from one to the other.
// News of another leader ends it.
const (
	firstPause = 5 * time.Millisecond
	lastPause  = 200 * time.Millisecond
)

var errLeaderChanged = errors.New("the leader changed")

// answer is a leader's reply. With Done unset, the question must be put again.
type answer[R any] struct {
	Done    bool
	Epoch   ids.Epoch        `json:",omitempty"`
	Refusal *catalog.Refusal `json:",omitempty"`
	Reply   R                `json:",omitzero"`
}

// Serve sets the handler, on whichever node leads, of the questions that Ask
// puts. Its context ends with the term. It may see a question more than once: an
// error that is not a *catalog.Refusal has it put again.
func Serve[Q, R any](m *Member, op wire.Op, f func(ctx context.Context, o *Office, from ids.Node, q Q) (R, error)) {
	wire.HandleJSON(m.config.Endpoint, op, func(ctx context.Context, from ids.Node, q Q) (a answer[R], _ error) {
		o := m.engine.Load().inOffice()
		if o == nil {
			return a, nil
		}
		ctx, cancel := within(ctx, o.ctx)
		defer cancel()
		var err error
		a.Reply, err = f(ctx, o, from, q)
		a.Done = err == nil || errors.As(err, &a.Refusal)
		a.Epoch = m.config.Catalog.State().Epoch
		return a, nil
	})
}

// Ask puts a question to the leader, and to its successors, until one answers
// or ctx ends. It returns once this node has applied all that the leader had by
// then. A refusal comes back as a *catalog.Refusal.
func Ask[Q, R any](ctx context.Context, m *Member, op wire.Op, q Q) (R, error) {
	var none R
	ctx, cancel := within(ctx, m.ctx)
	defer cancel()
	a, err := insist[Q, R](ctx, m, op, q)
	if err == nil {
		_, err = m.config.Catalog.Await(ctx, a.Epoch)
	}
	switch {
	case err != nil && ctx.Err() != nil:
		return none, m.explain(context.Cause(ctx))
	case err != nil:
		return none, err
	case a.Refusal != nil:
		return none, a.Refusal
	}
	return a.Reply, nil
}

func insist[Q, R any](ctx context.Context, m *Member, op wire.Op, q Q) (answer[R], error) {
	for pause := firstPause; ; pause = min(2*pause, lastPause) {
		seen := m.view.get()
		if seen.leader != 0 {
			a, err := attempt[Q, R](ctx, m.config.Endpoint, seen, op, q)
			m.noteRefusal(err)
			passing := err == nil || errors.Is(err, wire.ErrUnreachable) || errors.Is(err, errLeaderChanged)
			if a.Done || !passing {
				return a, err
			}
		}
		select {
		case <-seen.changed:
			pause = firstPause / 2
		case <-time.After(pause):
		case <-ctx.Done():
			return answer[R]{}, ctx.Err()
		}
	}
}

// attempt abandons the call on news of another leader: this one may be frozen.
func attempt[Q, R any](ctx context.Context, e *wire.Endpoint, to sighting, op wire.Op, q Q) (answer[R], error) {
	ctx, cancel := context.WithCancelCause(ctx)
	watched := make(chan struct{})
	go func() {
		defer close(watched)
		select {
		case <-to.changed:
			cancel(errLeaderChanged)
		case <-ctx.Done():
		}
	}()
	a, err := wire.CallJSON[Q, answer[R]](ctx, e, to.leader, op, q)
	if err != nil && ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	cancel(nil)
	<-watched
	return a, err
}

// explain says, for the operator, why a call was still waiting when it ended.
func (m *Member) explain(cause error) error {
	if m.ctx.Err() != nil {
		return context.Cause(m.ctx)
	}
	state := m.config.Catalog.State()
	if leader := m.Leader(); leader != 0 {
		return fmt.Errorf("the leader, %s, did not answer in time: %w", NameNodes(state, leader), cause)
	}
	need := "a majority of its voters"
	if voters := m.Voters(); len(voters) > 0 {
		need = fmt.Sprintf("%d of its voters (%s)", len(voters)/2+1, NameNodes(state, voters...))
	}
	return &quorumError{need, cause}
}

type quorumError struct {
	need  string
	cause error
}

func (e *quorumError) Error() string {
	return fmt.Sprintf("%v: it needs %s up and in touch with this node\n"+
		"Bring them back. If they are gone for good, see: kelpie cluster recover --help", ErrNoQuorum, e.need)
}

func (e *quorumError) Unwrap() []error { return []error{ErrNoQuorum, e.cause} }

// NameNodes lists nodes for the operator: by id if state lacks their names.
func NameNodes(state *catalog.State, nodes ...ids.Node) string {
	names := make([]string, len(nodes))
	for i, id := range nodes {
		if names[i] = state.Nodes[id].Name; names[i] == "" {
			names[i] = fmt.Sprint("node ", id)
		}
	}
	return strings.Join(names, ", ")
}
