package consensus

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"runtime/debug"
	"syscall"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/kelpie/kelpie/internal/catalog"
)

// openBolt loads storage of the first format. If any of it is damaged none is used, since
// entries without checksums cannot be told from sound ones.
func openBolt(dir string) (*boltFiles, contents, error) {
	b := &boltFiles{dir: dir}
	if err := b.openSnapshots(); err != nil {
		return nil, contents{}, err
	}
	c, format, err := b.load()
	switch {
	case format > rejoiningFormat:
		return nil, contents{}, errors.Join(newerFormat(format), b.close())
	case err == nil:
		b.saved = c
		return b, c, nil
	case !isDamage(err):
		return nil, contents{}, errors.Join(err, b.close())
	}
	var none contents
	none.discard(fmt.Sprintf("%s or the snapshot beside it is damaged: %v", filepath.Join(dir, boltName), err))
	return b, none, nil
}

// isDamage tells faults of the files from those of the host, such as a lack of space.
func isDamage(err error) bool {
	errno, ok := errors.AsType[syscall.Errno](err)
	if ok {
		return errno == syscall.EIO || errno == syscall.ENOENT
	}
	return !errors.Is(err, bolterrors.ErrTimeout)
}

// load turns into errors the ways in which Bolt meets damage: it panics on a bad page, and
// faults on one that is beyond the end of its file.
func (b *boltFiles) load() (c contents, format uint64, err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		cause := recover()
		if cause != nil {
			err = fmt.Errorf("%v", cause)
			b.db = nil // It may hold its locks for ever, so it cannot be closed.
		}
	}()
	if err := b.openDatabase(); err != nil {
		return c, 0, err
	}
	format, err = b.db.GetUint64([]byte(formatKey))
	if err = unlessNotFound(err); err != nil || format > rejoiningFormat {
		return c, format, err
	}
	if c.ballot, err = b.loadBallot(); err != nil {
		return c, format, err
	}
	if c.snapshot, err = b.loadSnapshot(); err != nil {
		return c, format, err
	}
	if c.entries, err = b.loadEntries(); err != nil {
		return c, format, err
	}
	if err := c.checkWhole(); err != nil {
		return c, format, err
	}
	c.dropSuperseded()
	// Older releases store a cluster's first entry before its term.
	if c.end().Index > 1 && c.ballot.Term < c.end().Term {
		return c, format, errors.New("the term is lost")
	}
	return c, format, nil
}

func unlessNotFound(err error) error {
	if errors.Is(err, raftboltdb.ErrKeyNotFound) {
		return nil
	}
	return err
}

func (b *boltFiles) loadBallot() (ballot, error) {
	term, termErr := b.db.GetUint64([]byte(termKey))
	voteTerm, voteErr := b.db.GetUint64([]byte(voteTermKey))
	candidate, candidateErr := b.db.Get([]byte(voteCandidateKey))
	text, err := b.db.Get([]byte(statusKey))
	var status boltStatus
	if err == nil {
		err = json.Unmarshal(text, &status)
	}
	err = errors.Join(unlessNotFound(termErr), unlessNotFound(voteErr), unlessNotFound(candidateErr), unlessNotFound(err))
	return ballot{term, voteTerm, string(candidate), status.Rejoining, status.Diverged}, err
}

// loadSnapshot returns nil if there is none. Raft checks the checksum of its data.
func (b *boltFiles) loadSnapshot() (*storedSnapshot, error) {
	all, err := b.snapshots.List()
	if err != nil || len(all) == 0 {
		return nil, err
	}
	meta, r, err := b.snapshots.Open(all[0].ID)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	// The position is also in the name, and has no checksum.
	var named Position
	if _, err := fmt.Sscanf(meta.ID, "%d-%d-", &named.Term, &named.Index); err != nil || named != (Position{meta.Term, meta.Index}) {
		return nil, fmt.Errorf("snapshot %s says that it ends at entry %d of term %d", meta.ID, meta.Index, meta.Term)
	}
	data, err := io.ReadAll(r)
	meta.Size = int64(len(data))
	return &storedSnapshot{*meta, data}, err
}

func (b *boltFiles) loadEntries() (entries []*raft.Log, _ error) {
	first, err := b.db.FirstIndex()
	if err != nil {
		return nil, err
	}
	last, err := b.db.LastIndex()
	if err != nil {
		return nil, err
	}
	if first > last {
		return nil, errors.New("the entries are out of order")
	}
	for index := max(first, 1); index <= last; index++ {
		var entry raft.Log
		err := b.db.GetLog(index, &entry)
		if err == nil {
			err = checkEntry(&entry, index)
		}
		if err != nil {
			return nil, fmt.Errorf("entry %d: %w", index, err)
		}
		entries = append(entries, &raft.Log{Index: index, Term: entry.Term, Type: entry.Type, Data: bytes.Clone(entry.Data)})
	}
	return entries, nil
}

// checkEntry goes by the checksum. An entry that an older release stored has none, and
// can only be checked for making sense.
func checkEntry(entry *raft.Log, index uint64) error {
	if entry.Index != index {
		return errors.New("it has another's index")
	}
	if len(entry.Extensions) > 0 {
		if !bytes.Equal(entry.Extensions, entryChecksum(entry)) {
			return errors.New("its checksum is wrong")
		}
		return nil
	}
	switch entry.Type {
	case raft.LogCommand:
		if catalog.Refused(catalog.New().Check(entry.Data), catalog.Invalid) {
			return errors.New("its command cannot be read")
		}
	case raft.LogConfiguration:
		raft.DecodeConfiguration(entry.Data) // It panics if it cannot.
	case raft.LogNoop, raft.LogBarrier:
		if len(entry.Data) > 0 {
			return errors.New("it has data, and a type that has none")
		}
	default:
		return errors.New("its type is unknown")
	}
	return nil
}
