package store

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/kelpie/kelpie/internal/disk"
	"github.com/kelpie/kelpie/internal/ids"
)

// Format makes an empty store. It refuses to overwrite a store, or another
// disk's journal. If it is interrupted, the directory is still not formatted.
func Format(c Config, label Label) error {
	if c.Size < 0 || c.JournalSize != 0 && c.JournalSize < MinJournalSize {
		return fmt.Errorf("%w: a disk needs a positive size, and a journal of at least %d MiB",
			ErrInvalid, MinJournalSize>>20)
	}
	if err := errors.Join(c.FS.MkdirAll(c.Dir), c.FS.MkdirAll(c.journalDir())); err != nil {
		return err
	}
	lock, err := c.FS.Lock(c.path(lockName))
	if err != nil {
		return err
	}
	defer lock.Close()
	if old, err := ReadLabel(c.FS, c.Dir); err == nil {
		return fmt.Errorf("%s is already disk %s of cluster %s; use an empty directory", c.Dir, old.Disk, old.Cluster)
	} else if !errors.Is(err, ErrNotFormatted) {
		return err
	}
	space, err := c.FS.Space(c.Dir)
	if err != nil {
		return err
	}
	size := cmp.Or(c.JournalSize, min(max(cmp.Or(c.Size, space.Size)/64, 16<<20), 256<<20))
	return createFiles(c, header{label, ids.Random[uint64](), size &^ (ids.BlockSize - 1)})
}

// createFiles makes every file now, so that Open works on a full file system.
func createFiles(c Config, h header) error {
	if err := createJournal(c, h); err != nil {
		return err
	}
	for _, name := range []string{segmentName(0), mapsName, ballastName, probeName} {
		f, err := c.FS.Open(c.path(name), disk.Create)
		if err != nil {
			return err
		}
		if err := f.Close(); err != nil {
			return err
		}
	}
	first := encodeIndexFrame(checkpoint{number: 1}, nil, h.salt)
	if err := disk.WriteFile(c.FS, c.path(indexName), first); err != nil {
		return err
	}
	return disk.WriteFile(c.FS, c.path(labelName), h.encode())
}
