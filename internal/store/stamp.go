package store

import (
	"fmt"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/ids"
)

// Stamp is the latest catalog that a disk has served under. It lies in the journal's probe
// block, so saving it needs no space.
type Stamp struct {
	Era   uint64
	Epoch ids.Epoch
	// Term and Index are where Raft's log had come to.
	Term, Index uint64
}

// Stamp returns the last stamp that was saved, or a zero one.
func (s *Store) Stamp() Stamp {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.stamp
}

// SetStamp saves a stamp durably.
func (s *Store) SetStamp(stamp Stamp) error {
	if err := s.enter(); err != nil {
		return err
	}
	defer s.calls.Done()
	s.mu.Lock()
	s.stamp = stamp
	s.mu.Unlock()
	return s.writeStamp()
}

// writeStamp writes the latest stamp. Ping uses that as its probe.
func (s *Store) writeStamp() error {
	s.stamping.lock()
	defer s.stamping.unlock()
	stamp, frame := s.Stamp(), newFrame(nil)
	for _, field := range []uint64{stamp.Era, uint64(stamp.Epoch), stamp.Term, stamp.Index} {
		frame = le.AppendUint64(frame, field)
	}
	return s.judge(writeBlock(s.journal.file, finishFrame(frame, s.journal.salt), probeAt))
}

// readStamp returns a zero stamp if there is none. One that cannot be read costs only a guard,
// and is written again.
func (j *journal) readStamp() (Stamp, error) {
	buf := buffer.Get(ids.BlockSize)
	defer buf.Release()
	if _, err := j.file.ReadAt(buf.Bytes, probeAt); err != nil {
		return Stamp{}, fmt.Errorf("cannot read the stamp in %s: %w", j.path, err)
	}
	d, ok := openFrame(buf.Bytes, j.salt)
	if !ok {
		return Stamp{}, nil
	}
	return Stamp{Era: d.u64(), Epoch: ids.Epoch(d.u64()), Term: d.u64(), Index: d.u64()}, nil
}

// Position returns how many bytes were ever written durably to the journal. It never falls,
// unless the device loses what it has synced.
func (s *Store) Position() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.ring.head
}

// Withhold makes Ping fail with a reason why the disk must not be used yet, or ends that if it
// is nil.
func (s *Store) Withhold(reason error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.withheld = reason
}
