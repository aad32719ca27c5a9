package replica

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// localDisks are this node's disks. Every request looks one up, so that takes no lock.
type localDisks struct {
	adding sync.Mutex
	byID   atomic.Pointer[map[ids.Disk]*Disk]
}

func (l *localDisks) all() map[ids.Disk]*Disk {
	if disks := l.byID.Load(); disks != nil {
		return *disks
	}
	return nil
}

// get returns nil for a disk that this node does not have open.
func (l *localDisks) get(id ids.Disk) *Disk { return l.all()[id] }

func (l *localDisks) add(d *Disk) {
	l.adding.Lock()
	defer l.adding.Unlock()
	disks := map[ids.Disk]*Disk{d.id: d}
	maps.Copy(disks, l.all())
	l.byID.Store(&disks)
}

// AddDisk starts to answer for one more store.
func (s *Service) AddDisk(st *store.Store) *Disk {
	d := newDisk(s, st)
	s.disks.add(d)
	s.tasks.start(d.enterService)
	return d
}

// Disks returns this node's disks, in order.
func (s *Service) Disks() (disks []*Disk) {
	all := s.disks.all()
	for _, id := range slices.Sorted(maps.Keys(all)) {
		disks = append(disks, all[id])
	}
	return disks
}
