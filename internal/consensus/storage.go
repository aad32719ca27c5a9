package consensus

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"

	"github.com/kelpie/kelpie/internal/ids"
)

const (
	storageFormat = 1
	formatKey     = "KelpieFormat"
	// termKey is where Raft keeps its current term.
	termKey = "CurrentTerm"
	// cachedEntries spares the leader decoding an entry again for each follower.
	cachedEntries = 16
)

// Storage holds a node's Raft log, votes and snapshots.
type Storage struct {
	log       *logStore
	stable    raft.StableStore
	snapshots raft.SnapshotStore
	close     func() error
}

// OpenStorage opens or creates the storage in dir. Only its owner may read it,
// because the catalog holds the authority's key.
func OpenStorage(dir string) (*Storage, error) {
	if err := os.MkdirAll(filepath.Join(dir, "snapshots"), 0o700); err != nil {
		return nil, err
	}
	path := filepath.Join(dir, "log.db")
	db, err := raftboltdb.New(raftboltdb.Options{Path: path, BoltOptions: &bbolt.Options{Timeout: time.Second}})
	if err != nil {
		return nil, fmt.Errorf("cannot open the catalog's log %s: %w", path, err)
	}
	s := &Storage{stable: db, close: db.Close}
	cache, err := raft.NewLogCache(cachedEntries, db)
	if err == nil {
		s.log = newLogStore(cache)
		err = s.checkFormat()
	}
	if err == nil {
		s.snapshots, err = openFileSnapshots(dir)
	}
	if err == nil {
		err = errors.Join(syncDir(dir), syncDir(filepath.Dir(dir)))
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("cannot open the catalog in %s: %w", dir, err), db.Close())
	}
	return s, nil
}

func (s *Storage) checkFormat() error {
	format, err := s.stable.GetUint64([]byte(formatKey))
	switch {
	case errors.Is(err, raftboltdb.ErrKeyNotFound):
		return s.stable.SetUint64([]byte(formatKey), storageFormat)
	case err == nil && format != storageFormat:
		return fmt.Errorf("it has format %d and this build reads %d: upgrade kelpie on this node", format, storageFormat)
	}
	return err
}

func syncDir(dir string) error {
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

// Close releases the storage, after the Member that used it is closed.
func (s *Storage) Close() error { return s.close() }

// Empty reports whether the storage has never been part of a cluster.
func (s *Storage) Empty() (bool, error) {
	used, err := raft.HasExistingState(s.log, s.stable, s.snapshots)
	return !used, err
}

// Bootstrap makes empty storage that of a cluster whose one voter is self. The
// caller then starts a Member and proposes catalog.Init.
func Bootstrap(s *Storage, self ids.Node) error {
	if empty, err := s.Empty(); err != nil || !empty {
		return cmp.Or(err, raft.ErrCantBootstrap)
	}
	// This is raft.BootstrapCluster in the other order. A crash after the term
	// alone would leave storage that is not empty, and has no voter.
	first := raft.Log{Index: 1, Term: 1, Type: raft.LogConfiguration, Data: raft.EncodeConfiguration(alone(self))}
	if err := s.log.StoreLog(&first); err != nil {
		return err
	}
	return s.stable.SetUint64([]byte(termKey), first.Term)
}

// Position names an entry of the log, such as its last.
type Position struct{ Term, Index uint64 }

// Before reports whether a log that ends at q is the more up to date.
func (p Position) Before(q Position) bool {
	return p.Term < q.Term || p.Term == q.Term && p.Index < q.Index
}

// ends returns where the log and the snapshot end.
func (s *Storage) ends() (log, snapshot Position, err error) {
	last, err := s.log.LastIndex()
	var entry raft.Log
	if err == nil && last > 0 {
		err = s.log.GetLog(last, &entry)
	}
	if err != nil {
		return log, snapshot, err
	}
	all, err := s.snapshots.List()
	if len(all) > 0 {
		snapshot = Position{all[0].Term, all[0].Index}
	}
	return Position{entry.Term, entry.Index}, snapshot, err
}

// end returns the last position that the storage holds.
func (s *Storage) end() (Position, error) {
	log, snapshot, err := s.ends()
	if log.Before(snapshot) {
		return snapshot, err
	}
	return log, err
}

// dropSuperseded finishes what a crash or an error cut short: emptying a log that a
// snapshot has replaced. Its entries may never have been committed. It returns
// where the snapshot ends.
func (s *Storage) dropSuperseded() (Position, error) {
	log, snapshot, err := s.ends()
	if err != nil {
		return snapshot, err
	}
	if log.Index >= snapshot.Index {
		var entry raft.Log
		switch err := s.log.GetLog(snapshot.Index, &entry); {
		case errors.Is(err, raft.ErrLogNotFound): // The log begins after the snapshot.
			return snapshot, nil
		case err != nil || entry.Term == snapshot.Term:
			return snapshot, err
		}
	}
	first, err := s.log.FirstIndex()
	if err != nil {
		return snapshot, err
	}
	return snapshot, s.log.DeleteRange(first, log.Index)
}

// fileSnapshots keeps Raft's snapshot files private.
type fileSnapshots struct {
	*raft.FileSnapshotStore
	dir string
}

// openFileSnapshots keeps one snapshot: the log does not reach back to another.
func openFileSnapshots(dir string) (raft.SnapshotStore, error) {
	store, err := raft.NewFileSnapshotStoreWithLogger(dir, 1, hclog.NewNullLogger())
	dir = filepath.Join(dir, "snapshots")
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if filepath.Ext(entry.Name()) == ".tmp" {
			err = errors.Join(err, os.RemoveAll(filepath.Join(dir, entry.Name())))
		}
	}
	return fileSnapshots{store, dir}, err
}

func (f fileSnapshots) Create(version raft.SnapshotVersion, index, term uint64,
	c raft.Configuration, cIndex uint64, t raft.Transport,
) (raft.SnapshotSink, error) {
	sink, err := f.FileSnapshotStore.Create(version, index, term, c, cIndex, t)
	if err != nil {
		return nil, err
	}
	dir := filepath.Join(f.dir, sink.ID()+".tmp")
	err = errors.Join(os.Chmod(dir, 0o700),
		os.Chmod(filepath.Join(dir, "state.bin"), 0o600), os.Chmod(filepath.Join(dir, "meta.json"), 0o600))
	if err != nil {
		return nil, errors.Join(err, sink.Cancel())
	}
	return sink, nil
}
