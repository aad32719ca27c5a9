package catalog

import (
	"context"
	"errors"
	"sync/atomic"

	"github.com/kelpie/kelpie/internal/ids"
)

// remembered is how many commands' results are kept for their retries: minutes'
// worth at the busiest. A retry later still is stopped by its own conditions.
const remembered = 8192

// Catalog is one node's copy of the catalog. Apply, Dump and Restore are
// called by the consensus log, one at a time; the rest by anyone.
type Catalog struct {
	reads   Format
	state   atomic.Pointer[State]
	results map[CommandID]Result
	order   []CommandID
}

// Result is the outcome of a command.
type Result struct {
	// Epoch is that of the state that the command made, or was refused in.
	Epoch   ids.Epoch
	Refusal *Refusal `json:",omitempty"`
}

// Err returns the refusal, if there was one.
func (r Result) Err() error {
	if r.Refusal == nil {
		return nil
	}
	return r.Refusal
}

// Proposer commits commands to the cluster's catalog.
type Proposer interface {
	// Propose returns once this node has applied the command, with nil or a
	// *Refusal. It keeps trying until ctx ends, after which the command may
	// or may not take effect.
	Propose(ctx context.Context, c Command) error
}

// New returns an empty catalog.
func New() *Catalog { return NewReading(NewestFormat) }

// NewReading returns the empty catalog of a release whose newest format is given.
func NewReading(newest Format) *Catalog {
	c := &Catalog{reads: newest, results: map[CommandID]Result{}}
	c.state.Store(emptyState())
	return c
}

// State returns the latest state that this node has applied.
func (c *Catalog) State() *State { return c.state.Load() }

// Await returns a state of at least this epoch.
func (c *Catalog) Await(ctx context.Context, epoch ids.Epoch) (*State, error) {
	for {
		s := c.State()
		if s.Epoch >= epoch {
			return s, nil
		}
		select {
		case <-s.Superseded():
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
}

// Apply applies an encoded command that was committed in term. An error means
// that this build cannot read it, and so must not go on to later ones.
func (c *Catalog) Apply(term Term, entry []byte) (Result, error) {
	id, command, err := decode(entry, c.reads)
	if err != nil {
		return Result{}, err
	}
	if result, ok := c.results[id]; ok {
		return result, nil
	}
	next, result := c.State().after(term, command)
	if next != nil {
		next.enterTerm(c.State(), term, id)
		if err := c.reads.CheckReads("the cluster", next.Format); err != nil {
			return Result{}, err
		}
		c.publish(next)
	}
	c.remember(id, result)
	return result, nil
}

// After returns the state that a command would make, or its refusal. It publishes nothing,
// so a caller may try many commands on one state.
func (s *State) After(term Term, command Command) (*State, error) {
	next, result := s.after(term, command)
	return next, result.Err()
}

// after returns the state that a command makes, or nil if it is refused.
func (s *State) after(term Term, command Command) (*State, Result) {
	next := s.next()
	err := checkTerm(term, command)
	if err == nil {
		err = command.apply(next)
	}
	if err != nil {
		refusal := &Refusal{Cause: Invalid, Message: err.Error()}
		errors.As(err, &refusal)
		return nil, Result{Epoch: s.Epoch, Refusal: refusal}
	}
	return next, Result{Epoch: next.Epoch}
}

func (c *Catalog) publish(s *State) { close(c.state.Swap(s).superseded) }

func (c *Catalog) remember(id CommandID, result Result) {
	c.results[id] = result
	c.order = append(c.order, id)
	if len(c.order) > remembered {
		delete(c.results, c.order[0])
		c.order = c.order[1:]
	}
}
