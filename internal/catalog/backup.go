package catalog

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/kelpie/kelpie/internal/pki"
)

// Backup is a compressed copy of the catalog, without its secrets. Every disk keeps a recent
// one, so that the catalog can be brought up to date if the nodes' directories go back in time.
type Backup []byte

// spareCompressor is kept between backups, since one takes a megabyte to make.
var spareCompressor atomic.Pointer[gzip.Writer]

// Backup returns a backup of this state.
func (s *State) Backup() (Backup, error) {
	public := *s
	public.Authority, public.Tokens = pki.Authority{}, nil
	var packed bytes.Buffer
	w := spareCompressor.Swap(nil)
	if w == nil {
		w, _ = gzip.NewWriterLevel(nil, gzip.BestSpeed) // It refuses only a bad level.
	}
	defer spareCompressor.Store(w)
	w.Reset(&packed)
	err := errors.Join(Dump{state: &public}.Write(w), w.Close())
	return packed.Bytes(), err
}

// State returns the state that a backup was made of.
func (b Backup) State() (*State, error) {
	r, err := gzip.NewReader(bytes.NewReader(b))
	if err != nil {
		return nil, fmt.Errorf("unreadable backup of the catalog: %w", err)
	}
	c := New()
	if err := c.Restore(r); err != nil {
		return nil, err
	}
	return c.State(), nil
}
