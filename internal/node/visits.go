package node

import (
	"path/filepath"

	"github.com/kelpie/kelpie/internal/disk"
)

const visitsName = "visits"

// visitsFile is where the gateway remembers its clients. It is a volume.File.
type visitsFile struct {
	fs  disk.FS
	dir string
}

func (f visitsFile) Read() ([]byte, error) {
	return disk.ReadSealed(f.fs, filepath.Join(f.dir, visitsName))
}

func (f visitsFile) Write(data []byte) error {
	return disk.WriteSealed(f.fs, filepath.Join(f.dir, visitsName), data)
}
