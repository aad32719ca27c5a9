package node

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"reflect"
	"sync/atomic"

	"github.com/zeebo/xxh3"

	"github.com/kelpie/kelpie/internal/disk"
)

// The node file is one line with its version and the checksum of the rest,
// and then a record in JSON.
const (
	fileName    = "node"
	fileVersion = 1
	fileHeader  = "kelpie node %d %x\n"
)

// file is the node file. It has one writer at a time: Start, then Init or Join,
// then the member.
type file struct {
	fs    disk.FS
	dir   string
	saved atomic.Pointer[record]
}

// Recall returns the labels of the node in dir, and whether it has founded or
// joined a cluster. A new directory has no labels.
func Recall(fs disk.FS, dir string) (labels Labels, member bool, err error) {
	r, err := readRecord(fs, dir)
	if err != nil {
		return Labels{}, false, err
	}
	return r.Labels, r.hasIdentity(), nil
}

func openFile(fs disk.FS, dir string) (*file, error) {
	r, err := readRecord(fs, dir)
	if err != nil {
		return nil, err
	}
	if r.Identity.Key != nil {
		// A killed process may have left a file that a power cut can take back.
		if err := fs.SyncDir(dir); err != nil {
			return nil, err
		}
	}
	f := &file{fs: fs, dir: dir}
	f.saved.Store(r)
	return f, nil
}

// record returns what was last saved. It must not be changed.
func (f *file) record() *record { return f.saved.Load() }

// update edits the record, and saves it durably if that changed anything.
func (f *file) update(edit func(*record)) error {
	r := f.record().clone()
	if edit(r); reflect.DeepEqual(r, f.record()) {
		return nil
	}
	body, err := json.MarshalIndent(r, "", "\t")
	if err != nil {
		return err
	}
	data := append(fmt.Appendf(nil, fileHeader, fileVersion, xxh3.Hash(body)), body...)
	if err = f.fs.MkdirAll(f.dir); err == nil {
		err = disk.WriteFile(f.fs, filepath.Join(f.dir, fileName), data)
	}
	if err != nil {
		return fmt.Errorf("cannot save the node file: %w", err)
	}
	f.saved.Store(r)
	return nil
}

func readRecord(fsys disk.FS, dir string) (*record, error) {
	path := filepath.Join(dir, fileName)
	data, err := disk.ReadFile(fsys, path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return &record{}, nil
	case err != nil:
		return nil, fmt.Errorf("cannot read the node file: %w", err)
	}
	var (
		version int
		sum     uint64
		r       record
	)
	header, body, _ := bytes.Cut(data, []byte("\n"))
	_, err = fmt.Sscanf(string(header)+"\n", fileHeader, &version, &sum)
	switch {
	case version > fileVersion:
		return nil, refuse("%s has node format %d, and this release reads up to %d\nUpgrade Kelpie.", path, version, fileVersion)
	case err != nil || version != fileVersion || sum != xxh3.Hash(body) || json.Unmarshal(body, &r) != nil:
		return nil, refuse("%[2]s is damaged, or is not a node file\n"+restoreOrReplace, dir, path)
	}
	return &r, nil
}
