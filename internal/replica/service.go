// Package replica keeps the copies of objects equal. It has two sides: a Disk
// answers for one of this node's stores, and a Service reads and writes objects
// on whichever disks the catalog names. docs/design.md explains why the protocol
// keeps its promises.
package replica

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/kelpie/kelpie/internal/cache"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
	"github.com/kelpie/kelpie/internal/wire"
)

// The errors that do not pass. Every other fault makes a call wait.
var (
	ErrFenced  = errors.New("the volume has a newer generation")
	ErrDeleted = errors.New("the volume or snapshot was deleted")
	ErrDamaged = errors.New("the data is damaged on every copy")
	ErrNoSpace = errors.New("a disk is full")
	ErrClosed  = errors.New("the node is shutting down")
)

// knownObjects is how many objects' versions a gateway remembers: 512 GiB of
// volumes in about 20 MiB. Writing to any other costs one more round trip.
const knownObjects = 128 << 10

// Config is what a Service is made from.
type Config struct {
	Self     ids.Node
	Catalog  *catalog.Catalog
	Proposer catalog.Proposer
	Endpoint *wire.Endpoint
	Stores   []*store.Store
	// CloneCache is the memory for blocks that clones read from their origins.
	CloneCache int64
	// Leased reports that none of this node's disks can have left an in-sync
	// set without the node knowing.
	Leased func() bool
	// Synced is closed once the catalog is at least as new as it was before
	// the node last stopped. Until then the node cannot tell whom to refuse.
	Synced <-chan struct{}
	// Applied returns how far this node has applied Raft's log.
	Applied func() (term, index uint64)
	// Suspect asks the leader to look at a disk. It returns a node that has
	// found the disk healthy, or 0.
	Suspect func(context.Context, ids.Disk) (ids.Node, error)
	// Relieve asks the leader for stand-ins in groups that wait for a disk which is down.
	Relieve func(context.Context, []ids.Group) error
	Log     *slog.Logger
}

// Service is one node's part in replication.
type Service struct {
	catalog  *catalog.Catalog
	proposer catalog.Proposer
	log      *slog.Logger
	disks    localDisks
	leased   func() bool
	applied  func() (term, index uint64)
	synced   <-chan struct{}
	peers    *peers
	tasks    *tasks
	guests   activity
	origins  *cache.Cache
	fetched  atomic.Int64 // Bytes of data, from disks into origins.
	known    *lru.Cache[knownKey, ids.Version]
	writers  sync.Map // ids.Volume to *Writer
	couriers sync.Map // ids.Disk to *courier
	full     sync.Map // From an ids.Disk to the fullness that it last gave, unless that was roomy.
}

// Start registers the service with the endpoint, which must not have started.
func Start(c Config) *Service {
	s := &Service{
		catalog: c.Catalog, proposer: c.Proposer, log: c.Log, leased: c.Leased, applied: c.Applied, synced: c.Synced,
		tasks: newTasks(), origins: cache.New(c.CloneCache),
	}
	s.guests.start = time.Now()
	s.known, _ = lru.New[knownKey, ids.Version](knownObjects) // It refuses only a size of 0.
	s.peers = newPeers(c, s.tasks)
	s.peers.relief = &relief{catalog: c.Catalog, tasks: s.tasks, ask: c.Relieve}
	for _, st := range c.Stores {
		s.AddDisk(st)
	}
	s.serve()
	return s
}

// Close ends every call and waits for the goroutines that they left.
func (s *Service) Close() {
	s.tasks.close()
	s.origins.Close()
}

// Fetched returns how many bytes of their origins this node has fetched for clones.
func (s *Service) Fetched() int64 { return s.fetched.Load() }

// GuestsActive reports whether guests have lately used this node, or one that it
// has fetched from.
func (s *Service) GuestsActive() bool { return s.guests.here() || s.guests.elsewhere() }

// activity remembers when guests were last seen.
type activity struct {
	start         time.Time
	local, remote atomic.Int64 // Until when, as a time since start.
}

const activeFor = 2 * time.Second

func (a *activity) noteHere()       { a.local.Store(int64(time.Since(a.start) + activeFor)) }
func (a *activity) noteElsewhere()  { a.remote.Store(int64(time.Since(a.start) + activeFor)) }
func (a *activity) here() bool      { return int64(time.Since(a.start)) < a.local.Load() }
func (a *activity) elsewhere() bool { return int64(time.Since(a.start)) < a.remote.Load() }
