package volume

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/replica"
	"github.com/kelpie/kelpie/nbd"
)

var errLoadUndone = refuse(catalog.NotFound, "the transfer was given up after it fell silent, or the volume was released\nStart it again.")

// Load fills a volume that nobody else sees until Commit. If this node dies first,
// the leader undoes it. Write and Zero may be called concurrently.
type Load struct {
	gateway *Gateway
	device  *device
	client  catalog.ClientID
	// end is up to where the volume may hold data.
	end     atomic.Int64
	closing sync.Once
}

// BeginImport starts to load a new volume.
func (g *Gateway) BeginImport(ctx context.Context, name string, scheme catalog.Scheme) (*Load, error) {
	create, err := g.state().NewVolume(name, catalog.MaxVolumeSize, scheme, time.Now())
	if err != nil {
		return nil, err
	}
	client := ownClient("an import")
	return g.beginLoad(ctx, catalog.BeginImport{Create: create, Client: client.ID}, client, 0)
}

// BeginRestore starts a load on top of a snapshot, which its volume must be equal to.
func (g *Gateway) BeginRestore(ctx context.Context, base catalog.Ref) (*Load, error) {
	for {
		state := g.state()
		v := state.Volume(base.Volume)
		if v == nil || v.Deleted || v.Snapshot(base.Layer) == nil {
			return nil, replica.ErrDeleted
		}
		if err := state.CheckUnclaimed(v); err != nil {
			return nil, err
		}
		if err := g.checkUnchanged(ctx, v, v.Snapshot(base.Layer)); err != nil {
			return nil, err
		}
		client := ownClient("kelpie snapshot receive")
		l, err := g.beginLoad(ctx, catalog.BeginRestore{Base: base, Generation: v.Generation, Client: client.ID}, client, v.Size)
		if !catalog.Refused(err, catalog.Outdated) || awaitNews(ctx, state, recheck) != nil {
			return l, err
		}
	}
}

func (g *Gateway) checkUnchanged(ctx context.Context, v *catalog.Volume, base *catalog.Snapshot) error {
	if err := v.CheckLoaded(); err != nil {
		return err
	}
	changed := v.Size != base.Size
	for _, err := range g.Ranges(ctx, catalog.Ref{Volume: v.ID}, base.Top()) {
		if err != nil {
			return err
		}
		changed = true
		break
	}
	if changed {
		return refuse(catalog.Conflict, "volume %q has changed since its snapshot %q\nTo drop the changes: kelpie snapshot rollback %s@%s --yes",
			v.Name, base.Name, v.Name, base.Name)
	}
	return nil
}

// beginLoad takes the volume at once, which shows the leader that the load is alive.
func (g *Gateway) beginLoad(ctx context.Context, begin catalog.Command, client catalog.Client, end int64) (*Load, error) {
	if err := g.node.Consensus.Propose(ctx, begin); err != nil {
		return nil, err
	}
	for v := range g.state().Loading() {
		if v.Load.Client != client.ID {
			continue
		}
		l := &Load{gateway: g, device: g.connect(v, 0, connection{client: client}), client: client.ID}
		l.end.Store(end)
		if _, err := l.device.session.writer(ctx); err != nil {
			l.Abort()
			return nil, explain(err)
		}
		return l, nil
	}
	return nil, errLoadUndone
}

// Write stores p at off.
func (l *Load) Write(ctx context.Context, p []byte, off int64) error {
	if err := checkRange(off, int64(len(p))); err != nil || len(p) == 0 {
		return err
	}
	for end := l.end.Load(); end < off+int64(len(p)) && !l.end.CompareAndSwap(end, off+int64(len(p))); {
		end = l.end.Load()
	}
	if err := l.device.awaitShare(ctx, len(p)); err != nil {
		return err
	}
	return explain(l.device.Write(ctx, p, off))
}

// Zero makes a range read as zeros.
func (l *Load) Zero(ctx context.Context, off, length int64) error {
	if err := checkRange(off, length); err != nil || length == 0 {
		return err
	}
	return explain(l.device.Trim(ctx, off, length))
}

func checkRange(off, length int64) error {
	if off < 0 || length < 0 || length > catalog.MaxVolumeSize-off {
		return catalog.CheckSize(catalog.MaxVolumeSize + ids.BlockSize)
	}
	return nil
}

// Commit cuts the volume to size and shows it. If label is set, it also takes that
// snapshot. After an error the caller aborts.
func (l *Load) Commit(ctx context.Context, size int64, label *catalog.Label) error {
	if err := catalog.CheckSize(size); err != nil {
		return err
	}
	if err := l.Zero(ctx, size, max(l.end.Load()-size, 0)); err != nil {
		return err
	}
	return l.finish(ctx, catalog.FinishLoad{Volume: l.device.ref.Volume, Client: l.client, Size: size, Label: label})
}

// Abort undoes the load, unless it was committed.
func (l *Load) Abort() {
	ctx, cancel := context.WithTimeout(l.gateway.ctx, proposeTimeout)
	defer cancel()
	_ = l.finish(ctx, catalog.AbortLoad{Volume: l.device.ref.Volume, Client: l.client}) // The leader sees to it otherwise.
}

// finish lets go of the volume, and proposes c once that is settled.
func (l *Load) finish(ctx context.Context, c catalog.Command) error {
	l.closing.Do(func() { _ = l.device.Close(true) }) // It cannot fail.
	for {
		state := l.gateway.state()
		v := state.Volume(l.device.ref.Volume)
		if v == nil || v.Load == nil || v.Load.Client != l.client {
			return errLoadUndone
		}
		if v.Settled == v.Generation {
			if err := l.gateway.node.Consensus.Propose(ctx, c); !catalog.Refused(err, catalog.Outdated) {
				return err
			}
		}
		if err := awaitNews(ctx, state, recheck); err != nil {
			return err
		}
	}
}

// explain turns what an NBD client would get into what the operator should.
func explain(err error) error {
	if errors.Is(err, nbd.ErrPermission) || errors.Is(err, replica.ErrDeleted) {
		return errLoadUndone
	}
	return err
}
