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
		return r, nil, err
	}
	body := buffer.Get(q.Count * ids.BlockSize)
	r, err := d.readInto(q, body.Bytes, false)
	if _, damaged := errors.AsType[*store.DamageError](err); damaged {
		// The reader may turn to another copy, but the repair should finish.
		if _, err = d.repair(d.service.tasks.ctx, q.address); err == nil {
			r, err = d.readInto(q, body.Bytes, false)
		}
	}
	if _, damaged := errors.AsType[*store.DamageError](err); damaged {
		err = ErrDamaged
	}
	return r, body, err
}

// begin starts a read. The lease comes first: it vouches for the catalog as it
// is read next.
func (d *Disk) begin(q readRequest) (view, readReply, error) {
	leased := d.leased()
	v, err := d.current(q.address)
	if err != nil || !d.inSync(v.group) {
		return v, readReply{}, errStale
	}
	return v, readReply{progress: progress{Mark: d.markOf(v.volume)}, Leased: leased}, nil
}

func (d *Disk) readInto(q readRequest, into []byte, noWait bool) (readReply, error) {
	v, r, err := d.begin(q)
	if err != nil {
		return r, err
	}
	result, err := d.store.Read(store.Read{Key: v.key, Block: q.Block, Into: into, NoWait: noWait})
	if err != nil {
		return r, err
	}
	r.Version, r.Present = result.Version, result.Present
	return r, d.stillCurrent(q.address)
}

func (d *Disk) readMap(q readRequest) (readReply, error) {
	v, r, err := d.begin(q)
	if err != nil {
		return r, err
	}
	info := d.store.Stat(v.key)
	for _, layer := range info.Layers {
		sums, err := d.store.Sums(v.key, layer.ID)
		if err != nil {
			return r, err
		}
		r.overlay(sums)
	}
	if r.Version = info.Version; d.store.Stat(v.key).Version != r.Version {
		return r, errChanged
	}
	return r, d.stillCurrent(q.address)
}

// overlay adds to a map the layer above those that it has.
func (r *readReply) overlay(sums *store.Sums) {
	for block, sum := range sums {
		switch sum.Kind() {
		case store.Absent:
			continue
		case store.Zero:
			r.Stored.Clear(block)
		case store.Data, store.Lost:
			r.Stored.Set(block)
		}
		r.Present.Set(block)
	}
}
