package replica

import (
	"context"
	"errors"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// read returns blocks, having first mended from other copies any that are bad.
func (d *Disk) read(ctx context.Context, q readRequest) (readReply, *buffer.Buffer, error) {
	d.service.guests.noteHere()
	if err := d.reach(ctx, q.Epoch); err != nil {
		return readReply{}, nil, err
	}
	if q.MapOnly {
		r, err := d.readMap(q)
		if err == nil && q.Mend && !r.Lost.Empty() {
			if _, err = d.repair(d.service.tasks.ctx, q.address); err == nil {
				r, err = d.readMap(q)
			}
		}
		return r, nil, err
	}
	body := buffer.Get(q.Count * ids.BlockSize)
	r, err := d.readInto(q, body.Bytes, false)
	if _, damaged := errors.AsType[*store.DamageError](err); damaged {
		r, err = d.readMended(q, body.Bytes)
	}
	if err != nil || r.Present.Empty() {
		body.Release()
		body = nil
	}
	return r, body, err
}

// readMended repairs an object and reads again. It returns ErrDamaged only for
// blocks that no copy could supply: a device may also fail to keep a repair.
func (d *Disk) readMended(q readRequest, into []byte) (readReply, error) {
	// The reader may turn to another copy, but the repair should finish.
	found, err := d.repair(d.service.tasks.ctx, q.address)
	if err != nil {
		return readReply{}, err
	}
	r, err := d.readInto(q, into, false)
	if damage, ok := errors.AsType[*store.DamageError](err); ok && damage.Blocks.Without(found.lost) != damage.Blocks {
		err = ErrDamaged
	}
	return r, err
}

// readable returns the view to read under. It ends a read too: a disk may have
// dropped the blocks of a group that it has left, or of a view that is gone.
func (d *Disk) readable(q readRequest) (view, error) {
	v, err := d.current(q.address)
	if err != nil || !d.inSync(v.group) || v.shown() == nil {
		return v, errStale
	}
	if d.knownStale(v.key) || !v.frozen() && d.mayBeStale(v.key) {
		return v, errStale
	}
	if q.Since != 0 && v.volume.Snapshot(q.Since) == nil {
		return v, errChanged
	}
	return v, d.store.Err()
}

// begin starts a read. The lease comes first: it vouches for the catalog as it
// is read next.
func (d *Disk) begin(q readRequest) (view, readReply, error) {
	leased := q.Snapshot == 0 && d.leased()
	v, err := d.readable(q)
	if err != nil {
		return v, readReply{}, err
	}
	return v, readReply{progress: progress{Mark: d.markOf(v.volume)}, Leased: leased}, nil
}

func (d *Disk) readInto(q readRequest, into []byte, noWait bool) (readReply, error) {
	v, r, err := d.begin(q)
	if err != nil {
		return r, err
	}
	result, err := d.store.Read(store.Read{Key: v.key, Sees: v.sees(), Block: q.Block, Into: into, NoWait: noWait})
	if err != nil {
		return r, err
	}
	r.Version, r.Present = result.Version, result.Present
	if v.code != nil && result.Lowest == v.volume.Top() {
		r.Own = result.Stored
	}
	_, err = d.readable(q)
	return r, err
}
