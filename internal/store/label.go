package store

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/kelpie/kelpie/internal/disk"
	"github.com/kelpie/kelpie/internal/ids"
)

// formatVersion covers every file of a store.
const formatVersion = 1

const (
	magic       = "KELPDISK"
	labelName   = "label"
	lockName    = "lock"
	indexName   = "index"
	mapsName    = "maps"
	ballastName = "ballast"
	probeName   = "probe"
)

// Label says whose disk a directory is.
type Label struct {
	Cluster ids.Cluster
	Node    ids.Node
	Disk    ids.Disk
}

// header is what the label file holds, and what the journal starts with.
type header struct {
	Label
	salt        uint64 // Seeds the checksums, so that no guest can forge a frame.
	journalSize int64
}

func (h header) encode() []byte {
	p := append(newFrame(nil), magic...)
	p = le.AppendUint32(p, formatVersion)
	p = le.AppendUint64(p, uint64(h.Cluster))
	p = le.AppendUint32(p, uint32(h.Node))
	p = le.AppendUint64(p, uint64(h.Disk))
	p = le.AppendUint64(p, h.salt)
	p = le.AppendUint64(p, uint64(h.journalSize))
	return finishFrame(p, 0)
}

func decodeHeader(path string, p []byte) (header, error) {
	d, ok := openFrame(p, 0)
	if !ok || string(d.bytes(len(magic))) != magic {
		return header{}, fmt.Errorf("%s does not start with a valid label: %w", path, ErrCorrupt)
	}
	if v := d.u32(); v > formatVersion {
		return header{}, fmt.Errorf("%s was %w: it has disk format %d, and this release reads up to %d; upgrade Kelpie",
			path, ErrNewerFormat, v, formatVersion)
	}
	label := Label{ids.Cluster(d.u64()), ids.Node(d.u32()), ids.Disk(d.u64())}
	return header{label, d.u64(), int64(d.u64())}, nil
}

// ReadLabel returns the label of the store in dir. It returns ErrNotFormatted
// if the directory is missing or holds no store.
func ReadLabel(fs disk.FS, dir string) (Label, error) {
	h, err := readHeader(fs, dir)
	return h.Label, err
}

func readHeader(fsys disk.FS, dir string) (header, error) {
	path := filepath.Join(dir, labelName)
	p, err := disk.ReadFile(fsys, path)
	switch {
	case err == nil:
		return decodeHeader(path, p)
	case !errors.Is(err, fs.ErrNotExist):
		return header{}, err
	case hasData(fsys, dir):
		return header{}, fmt.Errorf("%s holds data but has lost its label: %w", dir, ErrCorrupt)
	}
	return header{}, fmt.Errorf("%s is %w; if it should be one, check that it is mounted", dir, ErrNotFormatted)
}

func hasData(fs disk.FS, dir string) bool {
	f, err := fs.Open(filepath.Join(dir, segmentName(0)), 0)
	if err != nil {
		return false
	}
	defer f.Close()
	size, err := f.Size()
	return err != nil || size > 0
}

func (c Config) path(name string) string { return filepath.Join(c.Dir, name) }
func (c Config) journalDir() string      { return cmp.Or(c.JournalDir, c.Dir) }

func (c Config) journalPath(id ids.Disk) string {
	return filepath.Join(c.journalDir(), "journal."+id.String())
}
