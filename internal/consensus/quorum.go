package consensus

import (
	"context"
	"slices"
	"sync"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/wire"
)

// confirm returns nil if no later leader had been elected when it was called.
//
// Raft's VerifyLeader will not do. It counts replies to heartbeats that were
// sent earlier, so a leader that wakes from a freeze could pass it.
func (o *Office) confirm(ctx context.Context) error {
	verdict := make(chan error, 1)
	select {
	case o.doubts <- verdict:
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	select {
	case err := <-verdict:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// checkQuorums makes one check for all who began to wait during the last.
func (o *Office) checkQuorums() {
	for {
		var waiting []chan<- error
		select {
		case verdict := <-o.doubts:
			waiting = append(waiting, verdict)
		case <-o.ctx.Done():
			return
		}
		for more := true; more; {
			select {
			case verdict := <-o.doubts:
				waiting = append(waiting, verdict)
			default:
				more = false
			}
		}
		err := o.checkQuorum()
		for _, verdict := range waiting {
			verdict <- err
		}
	}
}

// checkQuorum asks the voters for their terms. A later leader would have raised
// the term of at least one in any majority.
func (o *Office) checkQuorum() error {
	e := o.engine
	ctx, cancel := context.WithTimeout(o.ctx, leaseLength)
	defer cancel()
	voters := e.voters()
	var mu sync.Mutex
	loyal := 0
	each(voters, func(voter ids.Node) {
		term, err := wire.CallJSON[struct{}, uint64](ctx, e.Endpoint, voter, opTerm, struct{}{})
		mu.Lock()
		defer mu.Unlock()
		if err == nil && term <= o.term {
			loyal++
		}
		if loyal > len(voters)/2 {
			cancel()
		}
	})
	if loyal <= len(voters)/2 || !e.leads(o.term) {
		return ErrNoQuorum
	}
	return nil
}

// each calls f once for each distinct node, all at once, and waits for them.
func each(nodes []ids.Node, f func(ids.Node)) {
	var calls sync.WaitGroup
	for _, node := range slices.Compact(slices.Sorted(slices.Values(nodes))) {
		calls.Go(func() { f(node) })
	}
	calls.Wait()
}
