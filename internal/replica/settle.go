package replica

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// settleAtOnce is how many objects are set settling at a time.
const settleAtOnce = 32

// settle makes the copies agree wherever an earlier generation may have left
// them different. Writes need not wait for it: each settles its own object first.
func (w *Writer) settle() {
	requests := map[ids.Index]*request{}
	take := func(index ids.Index) (r *request) {
		w.mu.Lock()
		defer w.mu.Unlock()
		if requests[index] == nil {
			r = newZero(0, 0)
			requests[index] = r
			w.enqueue(index, r)
		}
		return r
	}
	q := surveyRequest{address: address{Volume: w.volume}, End: catalog.MaxVolumeSize / ids.ObjectSize, Unsettled: true}
	if v := w.service.catalog.State().Volume(w.volume); v != nil {
		q.End = v.Objects()
	}
	err := w.service.survey(w.ctx, q, func(indexes []ids.Index) {
		for n, index := range indexes {
			if r := take(index); r != nil && n%settleAtOnce == settleAtOnce-1 {
				// Pace the work, but do not let one stuck group hold up the rest.
				ctx, cancel := context.WithTimeout(w.ctx, time.Second)
				_ = await(ctx, r.done)
				cancel()
			}
		}
	})
	for _, index := range w.busyObjects() {
		if err == nil {
			err = w.awaitAll(w.ctx, index, func(r *request) bool { return r.length == 0 })
		}
	}
	if err != nil {
		w.cancel(err)
	} else if w.ctx.Err() == nil {
		close(w.settled)
	}
}

// agree makes every member's copy of an object equal, and returns what it is. No
// write to the object may be in flight in this generation.
//
// The latest version on an in-sync disk wins. Every acknowledged write is on all
// of those, so the others lack at most one that was never acknowledged. A disk
// that stays silent is ejected, and with it whatever only it had. Shards go back
// instead if too few have the write for the others to decode it.
func (s *Service) agree(ctx context.Context, v view) (store.Info, error) {
	states, err := s.statAll(ctx, v, v.group.InSync, statRequest{Prune: v.code != nil})
	if err == nil && v.code != nil {
		err = s.takeBack(ctx, v, states)
	}
	if err != nil {
		return store.Info{}, err
	}
	var source ids.Disk
	var agreed store.Info
	differs := func(o objectState) bool {
		return o.Version != agreed.Version && (v.code == nil || o.Undo || !empty(o.Info) || !empty(agreed))
	}
	for _, best := range latestFirst(states) {
		source, agreed = v.group.InSync[best], states[best].Info
		if _, err = s.levelAll(ctx, v, v.group.InSync, states, differs, source, agreed.Version); !errors.Is(err, errUnsound) {
			break
		}
	}
	if err != nil {
		return agreed, err
	}
	// Joining disks come second, or one might go on to fetch the object from
	// an in-sync disk that is not yet level.
	if states, err = s.statAll(ctx, v, v.group.Joining, statRequest{}); err == nil {
		_, err = s.levelAll(ctx, v, v.group.Joining, states, differs, source, agreed.Version)
	}
	return agreed, err
}

// latestFirst returns the positions of states, by falling version.
func latestFirst(states []objectState) (order []int) {
	for i, state := range states {
		at := slices.IndexFunc(order, func(j int) bool { return state.Version.After(states[j].Version) })
		if at < 0 {
			at = len(order)
		}
		order = slices.Insert(order, at, i)
	}
	return order
}

// levelAll has the disks whose state differs fetch the object from source, and
// counts those that it changed.
func (s *Service) levelAll(ctx context.Context, v view, disks []ids.Disk, states []objectState,
	differs func(objectState) bool, source ids.Disk, want ids.Version,
) (changed int, err error) {
	var behind []ids.Disk
	have := map[ids.Disk]ids.Version{}
	for i, disk := range disks {
		if differs(states[i]) {
			behind, have[disk] = append(behind, disk), states[i].Version
		}
	}
	replies, err := gather(ctx, s.peers, v, behind, func(ctx context.Context, disk ids.Disk) (levelReply, error) {
		return opLevel.ask(ctx, s.peers, disk, levelRequest{v.address(), source, have[disk], want})
	})
	for _, r := range replies {
		if r.Changed {
			changed++
		} else if r.Unsound {
			err = errUnsound
		}
	}
	return changed, err
}
