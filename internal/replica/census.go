package replica

import (
	"context"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// Census says which layers of a volume each working disk of this node has. It first waits for
// an epoch, and for the changes to the volume that have begun. A disk that copies a layer from
// another holds the object's lock from asking until it has stored the answer, so that is one
// of them.
func (s *Service) Census(ctx context.Context, epoch ids.Epoch, volume ids.Volume) map[ids.Disk]catalog.Census {
	all := map[ids.Disk]catalog.Census{}
	for _, d := range s.Disks() {
		err := d.reach(ctx, epoch)
		if err == nil {
			err = d.locks.drain(ctx, func(key store.Key) bool { return key.Volume == volume })
		}
		if err == nil {
			layers, drops := d.store.Census(volume)
			all[d.id] = catalog.Census{Layers: layers, Drops: drops, Position: catalog.JournalPosition(d.store.Position())}
		}
	}
	return all
}
