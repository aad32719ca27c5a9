package recovery

import (
	"context"
	"sync"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/poll"
	"github.com/kelpie/kelpie/internal/replica"
)

// Each disk keeps two records of the catalog. Its stamp lets it notice a catalog that has gone
// back in time, and its backup lets `cluster recover` bring that catalog up to date.

const (
	// stampEvery is the most often that a disk is stamped, and backupEvery given a backup.
	stampEvery  = 100 * time.Millisecond
	backupEvery = time.Second
	// backupRate is the compressed bytes a second that backups may take, so that a large
	// catalog is saved less often.
	backupRate = 100 << 10
)

// follow calls save with each new state, and rests as long as that says. It tries again after
// a failure.
func (s *Service) follow(ctx context.Context, d *replica.Disk, save func(*catalog.State) (rest time.Duration, err error)) {
	var saved *catalog.State
	for d.Store().Err() == nil {
		state := s.node.Catalog.State()
		if _, member := state.Disks[d.ID()]; !member || state == saved {
			if !awaitChange(ctx, state) {
				return
			}
			continue
		}
		rest, err := save(state)
		if err == nil {
			saved = state
		} else {
			s.node.Log.Debug("cannot record the catalog on a disk", "disk", state.DescribeDisk(d.ID()), "error", err)
			rest = max(rest, longestPause)
		}
		if !poll.Sleep(ctx, rest) {
			return
		}
	}
}

func (s *Service) stamper(d *replica.Disk) func(context.Context) {
	return func(ctx context.Context) {
		s.follow(ctx, d, func(*catalog.State) (time.Duration, error) { return stampEvery, d.Stamp() })
	}
}

func (s *Service) archiver(d *replica.Disk) func(context.Context) {
	return func(ctx context.Context) {
		var archived catalog.Moment
		s.follow(ctx, d, func(state *catalog.State) (time.Duration, error) {
			if state.Moment() == archived {
				return 0, nil // Only the disks' progress has changed.
			}
			backup, err := s.backups.of(state)
			if err != nil {
				return backupEvery, err
			}
			rest := max(backupEvery, time.Duration(len(backup))*time.Second/backupRate)
			if err := d.SaveBackup(state.Moment(), backup); err != nil {
				return rest, err
			}
			archived = state.Moment()
			return rest, nil
		})
	}
}

// backupCache lets a node's disks share the work of making a backup.
type backupCache struct {
	mu     sync.Mutex
	moment catalog.Moment
	backup catalog.Backup
}

func (c *backupCache) of(state *catalog.State) (catalog.Backup, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.moment != state.Moment() {
		backup, err := state.Backup()
		if err != nil {
			return nil, err
		}
		c.moment, c.backup = state.Moment(), backup
	}
	return c.backup, nil
}
