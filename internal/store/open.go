package store

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"

	"github.com/kelpie/kelpie/internal/disk"
)

// Open locks a store and recovers every change that it acknowledged.
func Open(c Config) (*Store, error) {
	h, err := readHeader(c.FS, c.Dir)
	if err != nil {
		return nil, err
	}
	s := &Store{
		config:   c,
		label:    h.Label,
		log:      cmp.Or(c.Log, slog.New(slog.DiscardHandler)).With("disk", h.Disk),
		wake:     make(chan struct{}, 1),
		stop:     make(chan struct{}),
		stamping: newGate(),
		chores:   newGate(),
		table:    newTable(),
		overlay:  newOverlay(),
		heldKeys: map[Key]int{},
	}
	s.changed.L = &s.mu
	s.cache.init(cmp.Or(c.CacheSize, defaultCacheSize))
	s.table.thin.limit = s.cache.limit * cachedMapSize / 4
	if err = s.openFiles(h); err == nil {
		err = s.recover()
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("cannot open disk %s in %s: %w", h.Disk, c.Dir, err), s.closeFiles())
	}
	if s.stamp, err = s.journal.readStamp(); err != nil {
		s.log.Warn("going on without the disk's stamp", "cause", err)
	}
	s.keeper.Go(s.keep)
	return s, nil
}

// openFile opens a file until Close. It syncs the file, because a killed
// process may have left something there that a power cut can still take away.
func (s *Store) openFile(path string, mode disk.Mode) (disk.File, error) {
	f, err := s.config.FS.Open(path, mode)
	if err != nil {
		return nil, err
	}
	s.closers = append(s.closers, f)
	return f, f.Sync()
}

func (s *Store) openFiles(h header) error {
	c := s.config
	lock, err := c.FS.Lock(c.path(lockName))
	if err != nil {
		return err
	}
	s.closers = append(s.closers, lock)
	if err := c.FS.SyncDir(c.Dir); err != nil {
		return err
	}
	if s.journal, err = openJournal(s.openFile, c.journalPath(h.Disk), h); err != nil {
		return err
	}
	if s.maps, err = openMapFile(s.openFile, c.path(mapsName), h.salt); err != nil {
		return err
	}
	if s.ballast, err = openBallast(s.openFile, c.path(ballastName), h.journalSize); err != nil {
		return err
	}
	if c.journalDir() != c.Dir {
		if s.probe, err = s.openFile(c.path(probeName), disk.Create|disk.Direct|disk.Synced); err != nil {
			return err
		}
	}
	if s.data, err = openDataFiles(c.FS, c.Dir); err != nil {
		return err
	}
	s.closers = append(s.closers, s.data)
	if s.index, err = openIndex(c.FS, c.path(indexName), h.salt); err != nil {
		return err
	}
	s.closers = append(s.closers, s.index)
	return nil
}

// recover rebuilds the state from the index and the journal. It changes no file
// until both have proved whole.
func (s *Store) recover() error {
	if err := s.index.load(s.restore); err != nil {
		return err
	}
	last := s.index.last
	if err := s.journal.checkSeal(last.number); err != nil {
		return err
	}
	s.slots.reset(s.table.slotsInUse())
	s.ring = ring{size: s.journal.size, tail: last.position, head: last.position}
	if err := s.journal.replay(last.position, s.redo); err != nil {
		return err
	}
	s.cells.reset(&s.cells.used)
	s.table.dropTombstones()

	if err := s.index.dropDebris(); err != nil {
		return err
	}
	if err := s.journal.resume(last.number, s.ring); err != nil {
		return err
	}
	if err := s.punchEnds(); err != nil && !isShortage(err) {
		return err
	}
	return s.lookAtSpace()
}

// punchEnds frees what lies beyond the last cell and the last slot in use:
// writes that never took effect.
func (s *Store) punchEnds() error {
	if err := s.maps.buffered.Truncate(int64(s.slots.end) * slotSize); err != nil {
		return err
	}
	if err := s.data.punchFrom(s.cells.end); err != nil {
		return err
	}
	return s.data.sync()
}

// redo applies a batch from the journal.
func (s *Store) redo(b batch) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, r := range b.records {
		if err := s.prepare(r); err != nil {
			return err
		}
	}
	s.takeEffect(b)
	for _, r := range b.records {
		s.unprepare(r)
	}
	return nil
}
