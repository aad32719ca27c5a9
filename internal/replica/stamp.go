package replica

import (
	"sync/atomic"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// A disk's stamp names the latest catalog that it has served under. It may lag a little, but
// never behind the disk's contents: the first change of a new volume, generation or layer
// waits for the stamp. Otherwise a restored catalog could hand out the same ids again,
// unnoticed, and the disk would take new writes for repeats.

type stamper struct {
	// turn is held while a stamp is written, so that an older one cannot overwrite it.
	turn chan struct{}
	// saved is the catalog of the last stamp. It is nil until the first since the disk was opened.
	saved atomic.Pointer[catalog.State]
}

// Stamp records this node's present catalog on the disk, which must be Ready.
func (d *Disk) Stamp() error {
	d.stamper.turn <- struct{}{}
	defer func() { <-d.stamper.turn }()
	state := d.state()
	if d.stamper.saved.Load() == state {
		return nil
	}
	stamp := store.Stamp{Era: uint64(state.History.Era), Epoch: state.Epoch}
	stamp.Term, stamp.Index = d.service.applied()
	if err := d.store.SetStamp(stamp); err != nil {
		return err
	}
	d.stamper.saved.Store(state)
	return nil
}

// covers reports whether the stamped catalog knows a generation and a layer of a volume.
func (s *stamper) covers(volume ids.Volume, generation ids.Generation, layer ids.Layer) bool {
	saved := s.saved.Load()
	return saved != nil && saved.Knows(catalog.Holding{Volume: volume, Generation: generation, Top: layer})
}
