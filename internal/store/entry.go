package store

import (
	"fmt"

	"github.com/kelpie/kelpie/internal/ids"
)

// The first byte of the name of an entry in the index.
const (
	objectEntry = 'o'
	markEntry   = 'm'
	cellsEntry  = 'c'

	maxEntryName = 1 + keySize
)

// changedEntries returns the entries that the index lacks, and takes them for
// saved. The caller holds s.mu.
func (s *Store) changedEntries() (entries []byte) {
	var name, value []byte
	for key := range s.table.dirty {
		name = appendKey(append(name[:0], objectEntry), key)
		value = appendObject(value[:0], s.table.object(key))
		entries = appendEntry(entries, name, value)
	}
	for volume := range s.table.dirtyMarks {
		name, value = le.AppendUint64(append(name[:0], markEntry), uint64(volume)), value[:0]
		if m, ok := s.table.marks[volume]; ok {
			value = appendVersion(value, m.latest)
		}
		entries = appendEntry(entries, name, value)
	}
	for chunk, ok := s.cells.changed.next(0); ok; chunk, ok = s.cells.changed.next(chunk + 1) {
		name, value = le.AppendUint32(append(name[:0], cellsEntry), chunk), value[:0]
		for i := range wordsPerChunk {
			value = le.AppendUint64(value, s.cells.used.word(int(chunk)*wordsPerChunk+i))
		}
		entries = appendEntry(entries, name, value)
		s.cells.changed.clear(chunk)
	}
	s.table.dirty, s.table.dirtyMarks = map[Key]struct{}{}, map[ids.Volume]struct{}{}
	return entries
}

func appendObject(p []byte, o *object) []byte {
	if o == nil {
		return p
	}
	p = appendVersion(p, o.version)
	for _, l := range o.layers {
		p = le.AppendUint64(p, uint64(l.id))
		p = le.AppendUint64(p, l.digest)
		p = le.AppendUint64(p, l.spans)
		p = le.AppendUint16(p, l.blocks)
		p = le.AppendUint32(p, l.slot)
	}
	return p
}

// restore applies an entry of the index to the state in memory.
func (s *Store) restore(name, value []byte) error {
	n, v := decoder{rest: name}, decoder{rest: value}
	switch kind := n.u8(); kind {
	case objectEntry:
		s.restoreObject(n.key(), &v)
	case markEntry:
		volume := ids.Volume(n.u64())
		if delete(s.table.marks, volume); v.more() {
			version := v.version()
			s.table.marks[volume] = mark{version, version}
		}
	case cellsEntry:
		for w := int(n.u32()) * wordsPerChunk; v.more(); w++ {
			s.cells.used.setWord(w, v.u64())
		}
	default:
		return fmt.Errorf("the index has an entry of unknown kind %d: %w", kind, ErrCorrupt)
	}
	return nil
}

func (s *Store) restoreObject(key Key, d *decoder) {
	if o := s.table.object(key); o != nil {
		s.table.remove(o)
	}
	if !d.more() {
		return
	}
	for o := s.table.setVersion(key, d.version()); d.more(); {
		s.table.setLayer(o, ids.Layer(d.u64()), outline{d.u64(), d.u64(), d.u16()}, d.u32())
	}
}
