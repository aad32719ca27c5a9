package admin

import (
	"context"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
)

// changeBatch is how many changes travel together.
const changeBatch = 1024

// Diff sends, in order, the ranges that differ between two snapshots.
func (a *Admin) Diff(ctx context.Context, q api.Comparison, send func([]api.Change)) (total api.Difference, err error) {
	s, _ := a.current(ctx)
	if err := checkRead(s); err != nil {
		return total, err
	}
	old, err := s.Resolve(q.Volume + "@" + q.Old)
	newer := catalog.Ref{Volume: old.Volume}
	if err == nil && q.New != "" {
		newer, err = s.Resolve(q.Volume + "@" + q.New)
	}
	if err != nil {
		return total, err
	}
	var batch []api.Change
	for r, err := range a.node.Gateway.Ranges(ctx, newer, old.Layer) {
		if err != nil {
			return total, err
		}
		total.Bytes += r.Length
		if r.Zero {
			total.ZeroBytes += r.Length
		}
		// The gateway cuts ranges at the ends of objects.
		if last := len(batch) - 1; last >= 0 && batch[last].Zero == r.Zero && batch[last].Offset+batch[last].Length == r.Offset {
			batch[last].Length += r.Length
			continue
		}
		if len(batch) == changeBatch {
			send(batch)
			batch = nil
		}
		batch = append(batch, api.Change{Range: api.Range{Offset: r.Offset, Length: r.Length}, Zero: r.Zero})
		total.Ranges++
	}
	if len(batch) > 0 {
		send(batch)
	}
	return total, nil
}
