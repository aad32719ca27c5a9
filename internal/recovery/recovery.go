// Package recovery runs the background work of a node's disks: catching up with
// the groups that they belong to, dropping what they no longer need, and scrub.
// Each disk works for itself, from the catalog alone.
package recovery

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/disk"
	"github.com/kelpie/kelpie/internal/poll"
	"github.com/kelpie/kelpie/internal/replica"
)

// Config holds the parts of the node that recovery runs in.
type Config struct {
	Catalog  *catalog.Catalog
	Proposer catalog.Proposer
	Replicas *replica.Service
	// Placing reports whether the leader has yet to give some group a new home.
	Placing func(*catalog.State) bool
	// AwaitTurn returns when this node may propose changes to many groups.
	AwaitTurn func(context.Context)
	// FS and Dir are where the background scrub keeps its place.
	FS  disk.FS
	Dir string
	Log *slog.Logger
}

// Service is a node's recovery.
type Service struct {
	node     Config
	pace     *pacer
	scrubbed scrubCounts
	backups  backupCache
	ctx      context.Context
	cancel   context.CancelFunc
	running  sync.WaitGroup

	mu       sync.Mutex
	catchUps []*catchUp
}

// Start starts the work.
func Start(c Config) *Service {
	ctx, cancel := context.WithCancel(context.Background())
	s := &Service{node: c, pace: newPacer(c), ctx: ctx, cancel: cancel}
	for _, d := range c.Replicas.Disks() {
		s.AddDisk(d)
	}
	return s
}

// AddDisk starts the work of one more disk. It must not be called during or after Close.
func (s *Service) AddDisk(d *replica.Disk) {
	up := &catchUp{node: s.node, disk: d, pace: s.pace}
	s.mu.Lock()
	s.catchUps = append(s.catchUps, up)
	s.mu.Unlock()
	for _, work := range []func(context.Context){up.run, s.collector(d), s.patrol(d), s.stamper(d), s.archiver(d)} {
		s.running.Go(func() {
			select {
			case <-d.Ready():
				work(s.ctx)
			case <-s.ctx.Done():
			}
		})
	}
}

// Close stops the work. It goes on from the catalog at the next start.
func (s *Service) Close() {
	s.cancel()
	s.running.Wait()
}

// collectEvery is the most often that a disk looks for what to drop.
const collectEvery = time.Second

func (s *Service) collector(d *replica.Disk) func(context.Context) {
	return func(ctx context.Context) {
		for d.Store().Err() == nil {
			state := s.node.Catalog.State()
			done, err := d.Collect(ctx, s.node.Placing)
			if err != nil {
				s.node.Log.Warn("cannot free space", "disk", state.DescribeDisk(d.ID()), "error", err)
			}
			if err := d.RecheckDamage(ctx); err != nil && ctx.Err() == nil {
				s.node.Log.Debug("will look at damaged blocks again", "disk", state.DescribeDisk(d.ID()), "error", err)
				done = false
			}
			if !poll.Sleep(ctx, collectEvery) {
				return
			}
			if done {
				select {
				case <-state.Superseded():
				case <-d.Hidden():
				case <-ctx.Done():
				}
			}
		}
	}
}

// awaitChange returns false if ctx ends first.
func awaitChange(ctx context.Context, state *catalog.State) bool {
	select {
	case <-state.Superseded():
		return true
	case <-ctx.Done():
		return false
	}
}
