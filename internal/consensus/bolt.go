package consensus

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"github.com/zeebo/xxh3"
	"go.etcd.io/bbolt"

	"github.com/kelpie/kelpie/internal/disk"
)

const (
	boltName      = "log.db"
	snapshotsName = "snapshots"
	boltFormat    = 1
	// rejoiningFormat is claimed while a node is rejoining. That stops an older release,
	// which would take what is left of the log for all of it, and vote.
	rejoiningFormat = 2
	formatKey       = "KelpieFormat"
	// statusKey holds the parts of a ballot that Raft has no keys for.
	statusKey = "KelpieStatus"
)

// boltFiles is the backend of the first format: a Bolt database and Raft's own snapshot
// files. A node keeps it for as long as it may have to go back to a release that reads no other.
type boltFiles struct {
	dir       string
	db        *raftboltdb.BoltStore // It is nil until it could be opened.
	snapshots *raft.FileSnapshotStore
	saved     contents
	format    uint64 // As last written. It is cleared to have it written again, which syncs the database.
}

func (b *boltFiles) openDatabase() error {
	path := filepath.Join(b.dir, boltName)
	db, err := raftboltdb.New(raftboltdb.Options{Path: path, BoltOptions: &bbolt.Options{Timeout: time.Second}})
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	b.db = db
	return nil
}

func (b *boltFiles) openSnapshots() (err error) {
	dir := filepath.Join(b.dir, snapshotsName)
	if err := (disk.OS{}).MkdirAll(dir); err != nil {
		return err
	}
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if filepath.Ext(entry.Name()) == ".tmp" {
			_ = os.RemoveAll(filepath.Join(dir, entry.Name())) // It only takes space.
		}
	}
	b.snapshots, err = raft.NewFileSnapshotStoreWithLogger(b.dir, 1, hclog.NewNullLogger())
	return err
}

// save takes several steps. Their order leaves a sound state after each.
func (b *boltFiles) save(c contents) error {
	if c.discards != b.saved.discards {
		if err := b.setAside(); err != nil {
			return err
		}
		b.saved = contents{discards: c.discards}
	}
	if c.trials != b.saved.trials {
		b.format = 0
	}
	if err := b.prepare(max(formatFor(c.ballot), formatFor(b.saved.ballot))); err != nil {
		return err
	}
	// A node is marked as rejoining before it stores anything, and until it has stored all.
	if c.ballot.Rejoining != "" {
		if err := b.saveStatus(c.ballot); err != nil {
			return err
		}
	}
	if err := b.saveVote(c.ballot); err != nil {
		return err
	}
	if err := b.saveSnapshot(c.snapshot); err != nil {
		return err
	}
	if err := b.saveEntries(c); err != nil {
		return err
	}
	if err := b.saveStatus(c.ballot); err != nil {
		return err
	}
	b.saved = c
	return b.prepare(formatFor(c.ballot))
}

func formatFor(b ballot) uint64 {
	if b.Rejoining != "" {
		return rejoiningFormat
	}
	return boltFormat
}

// setAside takes the database first: snapshots without one are recognised as damage.
func (b *boltFiles) setAside() error {
	_ = b.close() // It is damaged.
	b.db, b.snapshots, b.format = nil, nil, 0
	for _, name := range []string{boltName, snapshotsName} {
		path := filepath.Join(b.dir, name)
		if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err := errors.Join(os.RemoveAll(path+damagedSuffix), os.Rename(path, path+damagedSuffix)); err != nil {
			return err
		}
	}
	return nil
}

// prepare opens the files, and writes their format, unless that has been done.
func (b *boltFiles) prepare(format uint64) error {
	if b.format == format {
		return nil
	}
	b.format = 0
	if b.db == nil {
		if err := b.openDatabase(); err != nil {
			return err
		}
	}
	if err := b.openSnapshots(); err != nil {
		return err
	}
	if err := b.db.SetUint64([]byte(formatKey), format); err != nil {
		return err
	}
	if err := (disk.OS{}).SyncDir(b.dir); err != nil {
		return err
	}
	b.format = format
	return nil
}

type boltStatus struct {
	Rejoining string
	Diverged  bool
}

func (b *boltFiles) saveStatus(to ballot) error {
	saved := &b.saved.ballot
	if to.Rejoining == saved.Rejoining && to.Diverged == saved.Diverged {
		return nil
	}
	text, _ := json.Marshal(boltStatus{to.Rejoining, to.Diverged}) // A string and a flag cannot fail.
	if err := b.db.Set([]byte(statusKey), text); err != nil {
		return err
	}
	saved.Rejoining, saved.Diverged = to.Rejoining, to.Diverged
	return nil
}

// saveVote stores the vote's term last. Until then the candidate passes for that of an
// earlier term, in which nobody can be elected any more.
func (b *boltFiles) saveVote(to ballot) error {
	saved := &b.saved.ballot
	if to.Term != saved.Term {
		if err := b.db.SetUint64([]byte(termKey), to.Term); err != nil {
			return err
		}
		saved.Term = to.Term
	}
	if to.VoteTerm == saved.VoteTerm && to.Candidate == saved.Candidate {
		return nil
	}
	if err := b.db.Set([]byte(voteCandidateKey), []byte(to.Candidate)); err != nil {
		return err
	}
	if err := b.db.SetUint64([]byte(voteTermKey), to.VoteTerm); err != nil {
		return err
	}
	saved.VoteTerm, saved.Candidate = to.VoteTerm, to.Candidate
	return nil
}

func (b *boltFiles) saveSnapshot(s *storedSnapshot) error {
	if s == b.saved.snapshot {
		return nil
	}
	m := s.meta
	sink, err := b.snapshots.Create(m.Version, m.Index, m.Term, m.Configuration, m.ConfigurationIndex, &transport{})
	if err != nil {
		return err
	}
	dir := filepath.Join(b.dir, snapshotsName, sink.ID()+".tmp")
	err = errors.Join(os.Chmod(dir, 0o700),
		os.Chmod(filepath.Join(dir, "state.bin"), 0o600), os.Chmod(filepath.Join(dir, "meta.json"), 0o600))
	if err == nil {
		_, err = sink.Write(s.data)
	}
	if err == nil {
		err = sink.Close()
	}
	if err != nil {
		_ = sink.Cancel() // It only closes the file.
		return errors.Join(err, os.RemoveAll(dir))
	}
	b.saved.snapshot = s
	return nil
}

// saveEntries goes by the database's own ends, since a write that failed may yet show.
func (b *boltFiles) saveEntries(c contents) error {
	first, err := b.db.FirstIndex()
	if err != nil {
		return err
	}
	last, err := b.db.LastIndex()
	if err != nil {
		return err
	}
	from := max(min(c.unsavedFrom(b.saved), last+1), c.first())
	if last >= from {
		if err := b.db.DeleteRange(from, last); err != nil {
			return err
		}
	}
	if last > 0 && first < c.first() {
		if err := b.db.DeleteRange(first, c.first()-1); err != nil {
			return err
		}
	}
	var entries []*raft.Log
	for _, entry := range c.from(from) {
		summed := *entry
		summed.Extensions = entryChecksum(entry)
		entries = append(entries, &summed)
	}
	if len(entries) == 0 {
		return nil
	}
	return b.db.StoreLogs(entries)
}

// entryChecksum goes in an entry's Extensions, which older releases leave empty and ignore.
func entryChecksum(entry *raft.Log) []byte {
	return le.AppendUint64(nil, xxh3.HashSeed(entry.Data, xxh3.Hash(encodeEntryPrefix(entry))))
}

func (b *boltFiles) close() error {
	if b.db == nil {
		return nil
	}
	return b.db.Close()
}

// successor closes the database, and returns the backend that takes its place.
func (b *boltFiles) successor() backend {
	_ = b.close() // All that it holds is in memory.
	return &boltSuccessor{logFile: &logFile{fs: disk.OS{}, dir: b.dir}}
}

// boltSuccessor is a log file that removes the files of the first format once it is
// durable. Where a crash leaves both, the log file counts.
type boltSuccessor struct {
	*logFile
	removed bool
}

func (s *boltSuccessor) save(c contents) error {
	if err := s.logFile.save(c); err != nil || s.removed {
		return err
	}
	s.removed = true
	// What cannot be removed only takes space, until the next start.
	_ = os.Remove(filepath.Join(s.dir, boltName))
	_ = os.RemoveAll(filepath.Join(s.dir, snapshotsName))
	return nil
}
