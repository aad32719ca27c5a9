package store

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/kelpie/kelpie/internal/disk"
)

// Note names a small file that the store keeps for its user, with a checksum. The store
// itself depends on none of them, so a note that cannot be saved does not fail the disk.
type Note string

func (s *Store) notePath(n Note) string { return s.config.path("note." + string(n)) }

// SaveNote replaces a note, atomically and durably. At most one call may save it at a time.
func (s *Store) SaveNote(n Note, contents []byte) error {
	if err := s.enter(); err != nil {
		return err
	}
	defer s.calls.Done()
	frame := finishFrame(append(newFrame(nil), contents...), s.journal.salt)
	return disk.WriteFile(s.config.FS, s.notePath(n), frame)
}

// LoadNote returns a note's contents, or nil if it was never saved.
func (s *Store) LoadNote(n Note) ([]byte, error) {
	if err := s.enter(); err != nil {
		return nil, err
	}
	defer s.calls.Done()
	frame, err := disk.ReadFile(s.config.FS, s.notePath(n))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	payload, ok := openFrame(frame, s.journal.salt)
	if !ok {
		return nil, fmt.Errorf("%s fails its checksum", s.notePath(n))
	}
	return payload.rest, nil
}
