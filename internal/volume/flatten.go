package volume

import (
	"context"
	"errors"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/replica"
	"github.com/kelpie/kelpie/internal/wire"
)

// A clone is filled in short steps by whichever gateway writes it. If none does, each
// step takes the volume and gives it back, so a guest that starts meanwhile waits
// for one step only.
const (
	stepTime    = time.Second
	stepObjects = 256
	fillsAtOnce = 3
	// stepTimeout ends a step that is stuck, in case the writer has moved.
	stepTimeout = 20 * time.Second
)

// Flatten copies into a clone what it reads from its origin, and parts the two. The
// clone may be in use. progress counts objects, and may be nil.
func (g *Gateway) Flatten(ctx context.Context, volume ids.Volume, progress func(done, total int)) error {
	v := g.state().Volume(volume)
	if v == nil || v.Deleted {
		return replica.ErrDeleted
	}
	if err := v.CheckLoaded(); err != nil || v.Origin.Volume == 0 {
		return err
	}
	err := g.fillAll(ctx, v, progress)
	if now := g.state().Volume(volume); errors.Is(err, replica.ErrDeleted) && now != nil && !now.Deleted && now.Origin != v.Origin {
		return g.Flatten(ctx, volume, progress) // Another has finished first, or a rollback came between.
	} else if err != nil {
		return err
	}
	return g.node.Consensus.Propose(ctx, catalog.Flatten{Volume: volume, Top: v.Top()})
}

func (g *Gateway) fillAll(ctx context.Context, v *catalog.Volume, progress func(done, total int)) error {
	var all []ids.Index
	for indexes, err := range (reader{g.node.Replicas, v.Origin}).existing(ctx, 0, 0, v.Objects(), replica.MaxSurvey) {
		if err != nil {
			return err
		}
		all = append(all, indexes...)
	}
	for done := 0; done < len(all); {
		filled, err := g.step(ctx, v.ID, all[done:min(len(all), done+stepObjects)])
		if err != nil {
			return err
		}
		if done += filled; progress != nil {
			progress(done, len(all))
		}
	}
	return nil
}

// step has some of the first objects filled, and returns how many.
func (g *Gateway) step(ctx context.Context, volume ids.Volume, indexes []ids.Index) (int, error) {
	v, node := g.state().Volume(volume), g.node.Self
	if v == nil || v.Deleted {
		return 0, replica.ErrDeleted
	}
	if v.Writer != nil {
		node = v.Writer.Node
	}
	call, cancel := context.WithTimeout(ctx, stepTimeout)
	defer cancel()
	r, err := wire.CallJSON[fillRequest, fillReply](call, g.node.Endpoint, node, opFill, fillRequest{volume, indexes})
	if r.Failure != "" {
		return 0, refuse(catalog.Conflict, "cannot flatten %q: %s\nSee: kelpie status", v.Name, r.Failure)
	}
	pause := rest // In which a client that waits for the volume takes it.
	if err != nil || r.Filled == 0 {
		pause = recheck
	}
	select {
	case <-time.After(pause):
	case <-ctx.Done():
	}
	return min(r.Filled, len(indexes)), context.Cause(ctx)
}

type fillRequest struct {
	Volume  ids.Volume
	Indexes []ids.Index
}

type fillReply struct {
	Filled int
	// Failure is what will not pass by waiting.
	Failure string `json:",omitempty"`
}

// fill carries out a step, unless another gateway writes the volume.
func (g *Gateway) fill(ctx context.Context, _ ids.Node, q fillRequest) (r fillReply, err error) {
	w := g.writerOf(q.Volume)
	if w == nil {
		v := g.state().Volume(q.Volume)
		if v == nil || v.Writer != nil {
			return r, nil
		}
		errand := ownClient("kelpie volume flatten")
		errand.Errand = true
		d := g.connect(v, 0, connection{client: errand})
		defer d.Close(true)
		claim, cancel := context.WithTimeout(ctx, proposeTimeout)
		defer cancel()
		if w, err = d.session.writer(claim); err != nil {
			return r, err
		}
	}
	for began := time.Now(); err == nil && r.Filled < len(q.Indexes) && time.Since(began) < stepTime; {
		some := q.Indexes[r.Filled:min(len(q.Indexes), r.Filled+fillsAtOnce)]
		err = concurrently(len(some), func(i int) error { return piece{some[i], 0, ids.ObjectSize}.blame(w.Fill(ctx, some[i])) })
		if err == nil {
			r.Filled += len(some)
		} else if errors.Is(err, replica.ErrDamaged) || errors.Is(err, replica.ErrNoSpace) {
			r.Failure = err.Error()
		}
	}
	return r, nil
}
