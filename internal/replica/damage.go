package replica

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// maxDamage bounds the lists of damage, which are for people to read.
const maxDamage = 4096

// damageNote is where a disk keeps its damage log across restarts.
const damageNote store.Note = "damage"

// Damage is a range of a volume that is bad on every copy.
type Damage struct {
	Volume         ids.Volume
	Offset, Length int64
}

// Damage returns the damage that this node's disks have found, and that has not been
// overwritten or mended since.
func (s *Service) Damage() []Damage {
	var all []Damage
	state := s.catalog.State()
	for _, d := range s.Disks() {
		for key, entry := range d.damage.entries() {
			v, err := d.viewOf(state, key.Volume, key.Index)
			if err == nil && v.key == key && d.inSync(v.group) {
				all = append(all, rangesOf(state, key, entry.lost)...)
			}
		}
	}
	slices.SortFunc(all, func(a, b Damage) int { return cmp.Or(cmp.Compare(a.Volume, b.Volume), cmp.Compare(a.Offset, b.Offset)) })
	return all[:min(len(all), maxDamage)]
}

// RecheckDamage tries again to mend the damaged objects whose group has changed, since a
// disk with the good blocks may have come in sync. It saves the damage log if that changed.
func (d *Disk) RecheckDamage(ctx context.Context) (err error) {
	state := d.state()
	for key, entry := range d.damage.entries() {
		if d.store.Stat(key).Version.IsZero() {
			d.damage.forget(key)
			continue
		}
		v, viewErr := d.viewOf(state, key.Volume, key.Index)
		if viewErr != nil || v.key != key || !d.inSync(v.group) || entry.checked == v.group.Epoch {
			continue
		}
		if slices.ContainsFunc(v.group.InSync, func(disk ids.Disk) bool { return !state.Up(disk) }) {
			continue
		}
		if _, repairErr := d.repair(ctx, v.address()); !again(repairErr) {
			err = errors.Join(err, repairErr)
		}
	}
	return errors.Join(err, d.saveDamage())
}

func (d *Disk) saveDamage() error {
	return d.damage.save(func(p []byte) error { return d.store.SaveNote(damageNote, p) })
}

// loadDamage reads the log of the last run. Without it, the next scrub finds the damage again.
func (d *Disk) loadDamage() {
	p, err := d.store.LoadNote(damageNote)
	if err == nil && p != nil {
		err = d.damage.load(p)
	}
	if err != nil {
		d.service.log.Warn("cannot read a disk's list of lost blocks; a scrub makes it anew", "disk", d.id, "error", err)
	}
}

// damageLog holds the objects of one disk that have blocks which it could not mend.
type damageLog struct {
	saving sync.Mutex

	mu      sync.Mutex
	objects map[store.Key]damageEntry
	unsaved bool
}

type damageEntry struct {
	// lost are the blocks that no in-sync disk could supply. It is empty if one that is
	// down has yet to be asked.
	lost store.Blocks
	// checked is the group's epoch when all were last asked, or 0.
	checked ids.Epoch
}

func (l *damageLog) entries() map[store.Key]damageEntry {
	l.mu.Lock()
	defer l.mu.Unlock()
	return maps.Clone(l.objects)
}

// set records what is lost of an object, once all its in-sync disks have been asked.
func (l *damageLog) set(key store.Key, lost store.Blocks, epoch ids.Epoch) {
	if lost.Empty() {
		l.forget(key)
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.put(key, damageEntry{lost, epoch})
}

// suspect has RecheckDamage look at an object.
func (l *damageLog) suspect(key store.Key) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.put(key, damageEntry{lost: l.objects[key].lost})
}

func (l *damageLog) put(key store.Key, entry damageEntry) {
	old, known := l.objects[key]
	if !known && len(l.objects) >= maxDamage {
		return
	}
	if l.objects == nil {
		l.objects = map[store.Key]damageEntry{}
	}
	l.objects[key] = entry
	l.unsaved = l.unsaved || !known || old.lost != entry.lost
}

func (l *damageLog) forget(key store.Key) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if _, known := l.objects[key]; known {
		delete(l.objects, key)
		l.unsaved = true
	}
}

// overwritten takes the blocks of a change out of the log.
func (l *damageLog) overwritten(c store.Change) {
	l.mu.Lock()
	defer l.mu.Unlock()
	entry, known := l.objects[c.Key]
	if !known || entry.lost.Empty() {
		return
	}
	for _, e := range c.Extents {
		entry.lost = entry.lost.Without(store.Run(e.Block, e.Count))
	}
	l.put(c.Key, entry)
	if entry.lost.Empty() {
		delete(l.objects, c.Key)
	}
}

// savedDamage is the log as it is stored.
type savedDamage []savedEntry

type savedEntry struct {
	key  store.Key
	lost store.Blocks
}

func (m *savedDamage) fields(c *codec) {
	list(c, (*[]savedEntry)(m), func(c *codec, e *savedEntry) {
		number(c, &e.key.Volume)
		number(c, &e.key.Group)
		number(c, &e.key.Index)
		number(c, &e.key.Shard)
		blocks(c, &e.lost)
	})
}

// save calls write with the log, if that has changed since it was last saved.
func (l *damageLog) save(write func([]byte) error) error {
	if !l.saving.TryLock() {
		return nil // What the other call misses is left for the next.
	}
	defer l.saving.Unlock()
	l.mu.Lock()
	unsaved := l.unsaved
	l.unsaved = false
	l.mu.Unlock()
	if !unsaved {
		return nil
	}
	var saved savedDamage
	for key, entry := range l.entries() {
		saved = append(saved, savedEntry{key, entry.lost})
	}
	err := write(encode(nil, &saved))
	if err != nil {
		l.mu.Lock()
		l.unsaved = true
		l.mu.Unlock()
	}
	return err
}

func (l *damageLog) load(p []byte) error {
	var saved savedDamage
	if err := decode(p, &saved); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, e := range saved {
		l.put(e.key, damageEntry{lost: e.lost})
	}
	l.unsaved = false
	return nil
}

func rangesOf(state *catalog.State, key store.Key, b store.Blocks) (ranges []Damage) {
	if code := codeOf(state, key.Group.Policy()); code != nil {
		b = code.BlocksOn(key.Shard, b)
	}
	for block, count := range b.Runs() {
		ranges = append(ranges, Damage{key.Volume, key.Index.Offset() + int64(block)*ids.BlockSize, int64(count) * ids.BlockSize})
	}
	return ranges
}
