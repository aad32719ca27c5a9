package consensus

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/kelpie/kelpie/internal/disk"
)

// OpenStorage opens or creates the storage in dir. Only its owner may read it, because
// the catalog holds the authority's key. New storage has the first format until Upgrade.
//
// Damage is not an error: the storage then holds what could be read, and is Rejoining.
// The damaged files are set aside only once a Member runs.
func OpenStorage(dir string) (*Storage, error) {
	if err := (disk.OS{}).MkdirAll(dir); err != nil {
		return nil, fmt.Errorf("cannot open the catalog in %s: %w", dir, err)
	}
	_, err := os.Stat(filepath.Join(dir, logName))
	if errors.Is(err, fs.ErrNotExist) {
		b, c, err := openBolt(dir)
		if err != nil {
			return nil, fmt.Errorf("cannot open the catalog in %s: %w", dir, err)
		}
		return newStorage(b, c), nil
	}
	f, c, err := openLogFile(disk.OS{}, dir)
	if err != nil {
		return nil, fmt.Errorf("cannot open the catalog in %s: %w", dir, err)
	}
	return newStorage(&boltSuccessor{logFile: f}, c), nil
}

// OpenStorageOn is OpenStorage for the second format alone, on any file system.
func OpenStorageOn(fsys disk.FS, dir string) (*Storage, error) {
	f, c, err := openLogFile(fsys, dir)
	if err != nil {
		return nil, fmt.Errorf("cannot open the catalog in %s: %w", dir, err)
	}
	return newStorage(f, c), nil
}

// MemoryStorage returns storage for tests of other things. It outlives a Member.
func MemoryStorage() *Storage { return newStorage(noFiles{}, contents{}) }

type noFiles struct{}

func (noFiles) save(contents) error { return nil }
func (noFiles) close() error        { return nil }
