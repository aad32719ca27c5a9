package consensus

import (
	"context"
	"errors"
)

// restart replaces the engine with one that starts from the storage. It calls meanwhile
// when neither runs. The catalog and the lease stay as they are.
func (m *Member) restart(ctx context.Context, meanwhile func(old *engine) error) error {
	select {
	case m.restarting <- struct{}{}:
		defer func() { <-m.restarting }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	if m.ctx.Err() != nil {
		return context.Cause(m.ctx)
	}
	old := m.engine.Load()
	err := old.stop()
	if err == nil {
		err = meanwhile(old)
	}
	e, failure := newEngine(m, old.fsm.applied)
	if failure != nil {
		m.fail(failure)
		return errors.Join(err, failure)
	}
	m.engine.Store(e)
	e.begin()
	return err
}

// reloadWhenAsked restarts Raft whenever it has parted from its log. If the new engine
// cannot start, the node fails.
func (m *Member) reloadWhenAsked() {
	for {
		select {
		case <-m.config.Storage.reload:
			m.config.Log.Info("reloading the catalog's log")
			_ = m.restart(m.ctx, func(*engine) error { return nil })
		case <-m.ctx.Done():
			return
		}
	}
}
