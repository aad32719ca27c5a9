package consensus

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"syscall"

	"github.com/kelpie/kelpie/internal/disk"
)

const (
	logName = "log"
	// damagedSuffix marks files that were given up. The last of them are kept.
	damagedSuffix = ".damaged"
	// logReserve is allocated beyond the end of the log, so that a node can still take
	// some thousands of commands, deletions among them, when its file system is full.
	logReserve = 1 << 20
)

// logFile is the backend of the second format: one file, as logformat.go describes it.
// Changes are appended to it, and a new snapshot replaces it whole.
type logFile struct {
	fs  disk.FS
	dir string

	file       disk.File // It is nil until the first save.
	saved      contents
	appendable bool     // Whether the file is known to hold saved.
	end        int64    // Of the last record.
	sum        uint64   // Of the last record.
	lengths    [2]int64 // What the headers say.
	allocated  int64
}

func (f *logFile) path() string { return filepath.Join(f.dir, logName) }

// openLogFile writes nothing.
func openLogFile(fsys disk.FS, dir string) (*logFile, contents, error) {
	f := &logFile{fs: fsys, dir: dir}
	data, err := disk.ReadFile(fsys, f.path())
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return f, contents{}, nil
	case errors.Is(err, syscall.EIO):
		var none contents
		none.discard(err.Error())
		return f, none, nil
	case err != nil:
		return nil, contents{}, err
	}

	headers := 0
	for i := range f.lengths {
		f.lengths[i], err = decodeHeader(data, i)
		if err == nil {
			headers++
		} else if !errors.Is(err, errBadHeader) {
			return nil, contents{}, err
		}
	}
	// If a header is lost it may have been the later one, so then every whole record counts.
	synced := max(f.lengths[0], f.lengths[1])
	if headers == len(f.lengths) {
		data = data[:min(synced, int64(len(data)))]
	}
	f.saved, f.end, f.sum = replayRecords(data)
	c := f.saved
	switch {
	case headers == 0:
		c.discard(fmt.Sprintf("%s is cut short or damaged at its start", f.path()))
	case f.end < synced:
		c.discard(fmt.Sprintf("%s is cut short or damaged at byte %d of %d", f.path(), f.end, synced))
	case headers == len(f.lengths):
		f.appendable = true
	}
	return f, c, nil
}

func (f *logFile) save(c contents) error {
	if !f.appendable || c.discards != f.saved.discards {
		return f.replace(c)
	}
	if c.snapshot == f.saved.snapshot && c.first() == f.saved.first() {
		return f.append(c)
	}
	err := f.replace(c)
	// A compaction that finds no room can wait, if the log goes on from what the file has.
	if err != nil && f.appendable && len(c.entries) > 0 && f.saved.holds(positionOf(c.entries[0])) {
		return f.append(c)
	}
	return err
}

// append adds what has changed, except for the snapshot.
func (f *logFile) append(c contents) error {
	if err := f.reopen(); err != nil {
		return err
	}
	w := recordWriter{sum: f.sum}
	if c.ballot.Term != f.saved.ballot.Term {
		// The term comes before its entries, in case damage leaves only the first records.
		early := f.saved.ballot
		early.Term = c.ballot.Term
		w.addBallot(early)
	}
	from := c.unsavedFrom(f.saved)
	if from < f.saved.next() {
		w.add(truncateRecord, le.AppendUint64(nil, from))
	}
	w.addEntries(c.from(from))
	if c.ballot != f.saved.ballot || c.trials != f.saved.trials {
		w.addBallot(c.ballot)
	}
	if len(w.data) == 0 {
		return nil
	}

	end := f.end + int64(len(w.data))
	f.reserve(end)
	if err := writeSynced(f.file, w.data, f.end); err != nil {
		return err
	}
	older := 0
	if f.lengths[1] < f.lengths[0] {
		older = 1
	}
	if err := writeSynced(f.file, encodeHeader(end), int64(older)*headerPage); err != nil {
		f.appendable = false // The records may or may not count.
		return err
	}
	f.lengths[older], f.end, f.sum = end, end, w.sum
	f.saved.ballot, f.saved.entries, f.saved.trials = c.ballot, c.entries, c.trials
	return nil
}

// reopen opens the file that was loaded, and makes durable what a killed process left.
func (f *logFile) reopen() error {
	if f.file != nil {
		return nil
	}
	file, err := f.fs.Open(f.path(), 0)
	if err != nil {
		return err
	}
	if err := errors.Join(file.Sync(), f.fs.SyncDir(f.dir)); err != nil {
		f.appendable = false // A later sync might pass, and have dropped what this one did not write.
		return errors.Join(err, file.Close())
	}
	f.file = file
	return nil
}

func (f *logFile) reserve(end int64) {
	if f.allocated < end+logReserve/2 && f.file.Allocate(end, logReserve) == nil {
		f.allocated = end + logReserve
	}
}

// replace writes a new file, and puts it in the old one's place.
func (f *logFile) replace(c contents) error {
	w := recordWriter{data: make([]byte, recordsStart)}
	w.addBallot(c.ballot)
	if c.snapshot != nil {
		w.addSnapshot(c.snapshot)
	}
	w.addEntries(c.entries)
	end := int64(len(w.data))
	copy(w.data, encodeHeader(end))
	copy(w.data[headerPage:], encodeHeader(end))

	temp := f.path() + ".new"
	file, err := f.create(temp, w.data)
	if err != nil {
		_ = f.fs.Remove(temp) // If it stays, the next attempt overwrites it.
		return err
	}
	_ = f.close() // Nothing unsynced in the old file matters any more.
	f.file, f.appendable = file, false
	if c.discards != f.saved.discards {
		if err := f.setAside(); err != nil {
			return err
		}
		f.saved.discards = c.discards
	}
	if err := f.fs.Rename(temp, f.path()); err != nil {
		return err
	}
	if err := f.fs.SyncDir(f.dir); err != nil {
		return err
	}
	f.saved, f.appendable = c, true
	f.end, f.sum, f.lengths, f.allocated = end, w.sum, [2]int64{end, end}, end
	f.reserve(end)
	return nil
}

// setAside keeps the damaged file under another name. It makes a copy if it can, so that
// a crash does not leave the node without what could be salvaged.
func (f *logFile) setAside() error {
	data, err := disk.ReadFile(f.fs, f.path())
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return f.fs.Rename(f.path(), f.path()+damagedSuffix)
	}
	return disk.WriteFile(f.fs, f.path()+damagedSuffix, data)
}

func (f *logFile) create(path string, data []byte) (disk.File, error) {
	if err := f.fs.MkdirAll(f.dir); err != nil {
		return nil, err
	}
	file, err := f.fs.Open(path, disk.Create)
	if err != nil {
		return nil, err
	}
	err = file.Truncate(0)
	if err == nil {
		err = writeSynced(file, data, 0)
	}
	if err != nil {
		_ = file.Close() // The write's error is the news.
		return nil, err
	}
	return file, nil
}

func writeSynced(file disk.File, data []byte, off int64) error {
	if _, err := file.WriteAt(data, off); err != nil {
		return err
	}
	return file.Sync()
}

func (f *logFile) close() error {
	if f.file == nil {
		return nil
	}
	return f.file.Close()
}
