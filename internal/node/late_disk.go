package node

import (
	"context"
	"slices"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/poll"
)

// diskCheckEvery is how often a node looks for the disks that it started without.
const diskCheckEvery = 2 * time.Second

// lateDisks opens the known disks that are mounted after the node has started. It
// never formats one: an empty directory may be the mount point of a removed disk.
type lateDisks struct {
	clerk *clerk
	parts *Parts
	// broken are the disks that were found whole and still did not open.
	broken map[ids.Disk]bool
}

// run returns once no disk is left to wait for. It announces nothing until ready is closed.
func (l *lateDisks) run(ctx context.Context, ready <-chan struct{}) {
	unannounced := false
	for (unannounced || len(l.awaited()) > 0) && poll.Sleep(ctx, diskCheckEvery) {
		for _, b := range l.arrivals() {
			unannounced = l.open(b) || unannounced
		}
		// The disk may have come back at another path, or with another size.
		if unannounced && isClosed(ready) {
			unannounced = l.clerk.announceAgain(ctx) != nil
		}
	}
	l.clerk.disks.setRefusal(nil)
}

// awaited returns the missing disks that are still part of the cluster.
func (l *lateDisks) awaited() []ids.Disk {
	r := l.clerk.file.record()
	return slices.DeleteFunc(l.clerk.disks.absent(), func(id ids.Disk) bool {
		known := r.disk(id)
		return known == nil || !known.Announced || known.Removed || l.broken[id]
	})
}

// arrivals returns the awaited disks that are there now, with their journals. It
// judges them as a start would.
func (l *lateDisks) arrivals() []bay {
	c, r, awaited := l.clerk.config, l.clerk.file.record(), l.awaited()
	var arrived plan
	bays, err := survey(c, r)
	for _, b := range bays {
		if b.err != nil || !slices.Contains(awaited, b.label.Disk) {
			continue
		}
		if len(b.journalsIn(c.JournalDir, r.Journals, b.path())) > 0 {
			arrived.open = append(arrived.open, b)
		}
	}
	if err == nil {
		_, err = arrived.findJournals(c.JournalDir, r.Journals)
	}
	l.clerk.disks.setRefusal(err)
	if err != nil {
		return nil
	}
	return arrived.open
}

func (l *lateDisks) open(b bay) bool {
	log := l.clerk.config.Log.With("disk", b.label.Disk, "path", b.path())
	s, err := l.clerk.disks.open(b)
	if err != nil {
		log.Warn("cannot open a disk that was missing", "error", err)
		l.broken[b.label.Disk] = true
		l.parts.Steward.SetMissing(b.label.Disk, err.Error())
		return false
	}
	log.Info("opened a disk that was missing")
	// The steward comes last, because the leader revives the disk once it answers.
	l.parts.Recovery.AddDisk(l.parts.Replicas.AddDisk(s))
	l.parts.Steward.AddDisk(b.label.Disk, s)
	return true
}
