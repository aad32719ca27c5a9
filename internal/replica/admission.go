package replica

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
)

// A disk that has just been opened serves nothing, and deletes nothing, until it is known
// that neither it nor the catalog has gone back in time. There are three checks:
//
//  1. The catalog covers all that the disk has seen and holds.
//  2. The disk's journal has come as far as the catalog recorded.
//  3. No in-sync disk has a write that this one lacks: see vet.go. That finds what was lost
//     in the last seconds, which the catalog had not recorded yet.
//
// The last two need the second format.

const (
	// slowAdmission is after how long the leader may take the disk out of its groups, so that
	// guests need not wait for the checks.
	slowAdmission  = 2 * time.Second
	proposeTimeout = 5 * time.Second
)

// Why a disk does not serve.
var (
	ErrOldCatalog = errors.New("it has served under a later catalog than the cluster now has")
	ErrRegressed  = errors.New("it has gone back in time, and lacks writes that it had taken")
	errChecking   = errors.New("it is still being compared with the other disks")
)

// admission is how far a disk has come through the checks.
type admission struct {
	// checked is closed after the first two, and ready after all.
	checked, ready chan struct{}
	// position is where the journal stood when the disk was opened.
	position catalog.JournalPosition

	mu      sync.Mutex
	refusal error
}

// Ready is closed once the disk has been checked against the catalog and the other disks.
func (d *Disk) Ready() <-chan struct{} { return d.admission.ready }

// Refusal returns ErrOldCatalog or ErrRegressed while the disk does not serve for that reason.
func (d *Disk) Refusal() error {
	d.admission.mu.Lock()
	defer d.admission.mu.Unlock()
	return d.admission.refusal
}

func (d *Disk) refuse(reason error) {
	d.admission.mu.Lock()
	news := reason != nil && !errors.Is(d.admission.refusal, reason)
	d.admission.refusal = reason
	d.admission.mu.Unlock()
	d.store.Withhold(reason)
	if news {
		d.service.log.Error("not using a disk; see: kelpie status", "disk", d.state().DescribeDisk(d.id), "cause", reason)
	}
}

// enterService runs the checks. It returns when they are done, or the service closes.
func (d *Disk) enterService() {
	ctx := d.service.tasks.ctx
	if await(ctx, d.service.synced) != nil {
		return
	}
	if d.checkCatalog(ctx) != nil || d.checkPosition(ctx) != nil {
		return
	}
	close(d.admission.checked)
	d.vet(ctx)
}

// checkCatalog waits for a catalog that covers this disk.
func (d *Disk) checkCatalog(ctx context.Context) error {
	inventory := d.inventory()
	return d.refuseWhile(ctx, ErrOldCatalog, func(state *catalog.State) bool { return !state.Covers(inventory) })
}

// checkPosition has the catalog compare the disk's journal with its record, and waits if
// that shows the disk to be behind and indispensable.
func (d *Disk) checkPosition(ctx context.Context) error {
	before := d.state()
	if _, listed := before.Disks[d.id]; !listed || before.Format < catalog.SecondFormat {
		return nil
	}
	stamp := d.store.Stamp()
	reopen := catalog.Reopen{Disk: d.id, Position: d.admission.position, Stamped: stamp.Epoch, Index: stamp.Index}
	if err := d.service.propose(ctx, reopen); err != nil {
		return err
	}
	if reopen.Behind(before.Progress[d.id]) {
		d.findings.wentBack.Store(true)
		d.service.log.Warn("a disk has gone back in time", "disk", before.DescribeDisk(d.id))
	}
	return d.refuseWhile(ctx, ErrRegressed, func(state *catalog.State) bool { return state.Progress[d.id].Regressed })
}

func (d *Disk) refuseWhile(ctx context.Context, reason error, holds func(*catalog.State) bool) error {
	for state := d.state(); holds(state); state = d.state() {
		d.refuse(reason)
		if err := await(ctx, state.Superseded()); err != nil {
			return err
		}
	}
	d.refuse(nil)
	return nil
}

// propose commits a command that may be repeated, however long that takes.
func (s *Service) propose(ctx context.Context, c catalog.Command) error {
	for {
		attempt, cancel := context.WithTimeout(ctx, proposeTimeout)
		err := s.proposer.Propose(attempt, c)
		cancel()
		if err == nil {
			return nil
		}
		if closing := sleep(ctx, retryDirect); closing != nil {
			return fmt.Errorf("%w: %w", closing, err)
		}
	}
}

// inventory sums up what the disk has seen and holds. It reads nothing from the device.
func (d *Disk) inventory() catalog.Inventory {
	stamp := d.store.Stamp()
	inventory := catalog.Inventory{
		Disk: d.id, Seen: catalog.Moment{Era: catalog.Era(stamp.Era), Epoch: stamp.Epoch},
		Serving: closed(d.admission.ready), Groups: d.store.Groups(),
	}
	holdings := map[ids.Volume]*catalog.Holding{}
	volumes := d.store.Volumes()
	inventory.Holdings = make([]catalog.Holding, len(volumes))
	for i, id := range volumes {
		inventory.Holdings[i] = catalog.Holding{Volume: id, Generation: d.store.Mark(id).Generation}
		holdings[id] = &inventory.Holdings[i]
	}
	for _, group := range inventory.Groups {
		for _, e := range d.store.List(group) {
			h := holdings[e.Volume]
			if h == nil {
				continue // It was first written a moment ago, so the disk is serving.
			}
			h.Generation = max(h.Generation, e.Version.Generation)
			if !empty(e.Info) {
				h.Policy, h.Objects = group.Policy(), max(h.Objects, e.Index+1)
				h.Top = max(h.Top, e.Layers[len(e.Layers)-1].ID)
			}
		}
	}
	return inventory
}
