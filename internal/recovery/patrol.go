package recovery

import (
	"context"
	"encoding/json"
	"path/filepath"
	"time"

	"github.com/kelpie/kelpie/internal/disk"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/replica"
)

// slicesPerPass is how many parts the background scrub cuts its interval into. In
// each it checks that share of the groups.
const slicesPerPass = 256

// bookmark keeps a disk's place in the background scrub across restarts. Losing
// it costs nothing but order, so an unreadable one counts as none.
type bookmark struct {
	Version int
	Slice   int
}

const bookmarkVersion = 1

// patrol scrubs a disk once in every scrub interval that the node is up.
func (s *Service) patrol(d *replica.Disk) func(context.Context) {
	return func(ctx context.Context) {
		path := filepath.Join(s.node.Dir, "scrub-"+d.ID().String()+".json")
		pace := func(step func() (int64, error)) (int64, error) { return s.pace.yielding(ctx, step) }
		began := time.Now()
		for slice := s.readBookmark(path); s.awaitSlice(ctx, began) && d.Store().Err() == nil; {
			began = time.Now()
			state := s.node.Catalog.State()
			var groups []ids.Group
			for id := range state.Groups() {
				if id.Number()%slicesPerPass == slice {
					groups = append(groups, id)
				}
			}
			_, err := s.scrub(ctx, d, groups, pace)
			if ctx.Err() != nil {
				return
			}
			if err != nil {
				s.node.Log.Warn("the background scrub could not check everything", "disk", state.DescribeDisk(d.ID()), "error", err)
			}
			slice = (slice + 1) % slicesPerPass
			s.writeBookmark(path, slice)
		}
	}
}

// awaitSlice waits until the next slice is due by the present setting.
func (s *Service) awaitSlice(ctx context.Context, last time.Time) bool {
	for ctx.Err() == nil {
		state := s.node.Catalog.State()
		var due <-chan time.Time
		if interval := state.Settings.ScrubInterval; interval > 0 {
			due = time.After(interval/slicesPerPass - time.Since(last))
		}
		select {
		case <-due:
			return true
		case <-state.Superseded():
		case <-ctx.Done():
		}
	}
	return false
}

func (s *Service) readBookmark(path string) int {
	var b bookmark
	if raw, err := disk.ReadSealed(s.node.FS, path); err != nil || json.Unmarshal(raw, &b) != nil || b.Version != bookmarkVersion {
		return 0
	}
	return max(b.Slice, 0) % slicesPerPass
}

func (s *Service) writeBookmark(path string, slice int) {
	raw, _ := json.Marshal(bookmark{bookmarkVersion, slice}) // Two numbers cannot fail.
	if err := disk.WriteSealed(s.node.FS, path, raw); err != nil {
		s.node.Log.Warn("cannot record the progress of the background scrub", "error", err)
	}
}
