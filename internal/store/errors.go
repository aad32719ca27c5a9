package store

import (
	"errors"
	"fmt"
	"syscall"

	"github.com/kelpie/kelpie/internal/disk"
)

var (
	// ErrNotFormatted means that a directory holds no store.
	ErrNotFormatted = errors.New("not a Kelpie disk")
	// ErrNewerFormat means that a later release wrote the store.
	ErrNewerFormat = errors.New("written by a newer Kelpie")
	// ErrCorrupt means that the store cannot vouch for what it acknowledged.
	ErrCorrupt = errors.New("the disk is damaged; replace it, and let the cluster rebuild it")
	// ErrNoSpace means that a change was not made for want of space.
	ErrNoSpace = errors.New("the disk is full")
	// ErrWouldBlock means that a read with NoWait would have had to wait.
	ErrWouldBlock = disk.ErrWouldBlock
	// ErrInvalid means that a call's arguments make no sense.
	ErrInvalid = errors.New("invalid request")
	// ErrClosed means that the store has been closed.
	ErrClosed = errors.New("the disk is closed")
)

// errLostWrites marks an error that fails the disk even if it is ENOSPC.
var errLostWrites = errors.New("writes may be lost")

// DamageError names the blocks of an object that could not be read.
type DamageError struct{ Blocks Blocks }

func (e *DamageError) Error() string {
	first := 0
	for block := range e.Blocks.Runs() {
		first = block
		break
	}
	return fmt.Sprintf("damaged blocks: %d, starting with block %d", e.Blocks.Count(), first)
}

// isShortage reports whether err says nothing about the device's health, so
// that the same work may succeed later.
func isShortage(err error) bool {
	if errors.Is(err, errLostWrites) {
		return false
	}
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) ||
		errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE)
}

// optional forgives a file system that cannot punch or allocate. That costs
// space, but no data.
func optional(err error) error {
	if errors.Is(err, errors.ErrUnsupported) {
		return nil
	}
	return err
}
