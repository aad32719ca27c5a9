package replica

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/erasure"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// stage is a state of a coded object that enough shards can show: each is at Version,
// or at Over with the undo that leads back to it.
type stage struct{ Version, Over ids.Version }

// unknown stands in a stage for a version that only undos lead to. No object has it.
var unknown = ids.Version{Seq: 2}

// target is what a shard should become.
type target struct {
	stage
	// pending says that Version may yet be taken back, so the shard needs its undo too.
	pending bool
	layers  []ids.Layer
	mark    ids.Version
}

// rebuild makes a locked shard agree with the in-sync ones.
func (p *puller) rebuild(ctx context.Context, want *ids.Version) error {
	d, v := p.disk, p.view
	t, err := p.findTarget(ctx, want)
	if err != nil {
		return err
	}
	have := d.store.Stat(v.key)
	surplus := p.surplusLayers(t, have)
	switch {
	case t.Version.IsZero():
		err = d.discardOne(absentAtSource{t.mark}, v.key)
	case have.Version == t.Version:
	case have.Version.After(t.Version) && v.undoable(have) && !v.unvouched():
		// It has a write that the others lack. That landed on what they have.
		err = d.revert(v, t.Version)
	default:
		err = p.decodeLayers(ctx, t, have)
	}
	for i := 0; i < len(surplus) && err == nil; i++ {
		err = p.decodeLayer(ctx, shardRequest{Layer: surplus[i], Frozen: true}, t.Version, store.KeepUndo)
	}
	if err == nil {
		d.decoded.forget(v.key)
		d.store.SetMark(v.key.Volume, t.mark)
	}
	return err
}

// surplusLayers returns the frozen layers that a shard which is catching up has, and the in-sync
// ones have pruned. It cannot be left to prune them itself: if it has gone back in time, the
// catalog may no longer tell them from live ones. See catalog.CloseGaps.
func (p *puller) surplusLayers(t target, have store.Info) (surplus []ids.Layer) {
	v := p.view
	if p.disk.inSync(v.group) || v.unvouched() || t.Version.IsZero() {
		return nil
	}
	for _, l := range have.Layers {
		if l.ID < v.volume.Top() && !slices.Contains(t.layers, l.ID) {
			surplus = append(surplus, l.ID)
		}
	}
	return surplus
}

// decodeLayers fetches the layers that may differ. The top one and the version change last
// and together, as in a pull.
func (p *puller) decodeLayers(ctx context.Context, t target, have store.Info) error {
	top, meanwhile := p.view.volume.Top(), have.Version.Max(begun)
	if have.Version.After(t.Version) {
		meanwhile = begun // The others could yet reach that version.
	}
	var held, from ids.Layer
	for _, l := range have.Layers {
		held, t.layers = l.ID, append(t.layers, l.ID)
	}
	// What lies below a layer that this shard was written in was complete by then. But the
	// shard may since have pruned it under a write that the others took back: it can get a
	// later writer's mark before it learns that it was ejected.
	stayed := have.Version.Generation == t.Version.Generation && !have.Version.After(t.Version)
	if !p.view.unvouched() && (stayed || have.Undo || p.view.volume.Pruned == 0) {
		from = held
	}
	from = max(from, p.disk.decoded.resumeAt(p.view, have))
	slices.Sort(t.layers)
	for _, layer := range slices.Compact(t.layers) {
		if layer > top {
			return errChanged // A snapshot was taken meanwhile.
		}
		if from <= layer && layer < top {
			if err := p.decodeLayer(ctx, shardRequest{Layer: layer, Frozen: true}, meanwhile, store.DropUndo); err != nil {
				return err
			}
			p.disk.decoded.note(p.view, p.disk.store.Stat(p.view.key), layer)
		}
	}
	if !t.pending {
		return p.decodeLayer(ctx, shardRequest{Layer: top, stage: t.stage}, t.Version, store.DropUndo)
	}
	// Going through the state before the write leaves that as the undo.
	if err := p.decodeLayer(ctx, shardRequest{Layer: top, stage: stage{unknown, t.Version}}, meanwhile, store.DropUndo); err != nil {
		return err
	}
	return p.decodeLayer(ctx, shardRequest{Layer: top, stage: t.stage}, t.Version, store.SaveUndo)
}

// decodeLayer makes one layer right, and gives the shard a version.
func (p *puller) decodeLayer(ctx context.Context, q shardRequest, version ids.Version, undo store.Undo) error {
	d, key := p.disk, p.view.key
	right, stale, err := p.findStale(ctx, q)
	if err != nil {
		return err
	}
	for stripe := range stale.All() {
		// A stripe that fingerprints cannot decode may yet be saved by this disk's block.
		if right.kinds[stripe] == store.Data || right.kinds[stripe] == store.Lost {
			q.Want.Set(stripe)
		}
	}
	if !q.Want.Empty() {
		first := right
		if right, err = d.decode(ctx, p.view, q); err != nil {
			return err
		}
		p.moved += right.moved
		for stripe := range stale.Without(q.Want).All() {
			right.kinds[stripe] = first.kinds[stripe]
		}
	}
	if stale.Empty() && (q.Frozen || q.Version == unknown) {
		return nil
	}
	extents, body, err := right.extents(stale)
	defer body.Release()
	if err == nil {
		p.lost = p.lost || slices.Contains(right.kinds[:], store.Lost)
		_, err = d.apply(store.Change{Key: key, Version: version, Layer: q.Layer, Extents: extents, Undo: undo, Binding: d.member(p.view.group)})
	}
	return err
}

// findStale returns the kinds of a layer's stripes, and those that this shard has wrong.
func (p *puller) findStale(ctx context.Context, q shardRequest) (right decoded, stale store.Blocks, err error) {
	d, key := p.disk, p.view.key
	sums, err := d.store.Sums(key, q.Layer)
	if err != nil {
		return right, stale, err
	}
	own := buffer.Get(p.view.code.Stripes() * ids.BlockSize)
	defer own.Release()
	result, err := d.store.Read(store.Read{Key: key, Sees: only(q.Layer), Into: own.Bytes})
	if _, damaged := errors.AsType[*store.DamageError](err); err != nil && !damaged {
		return right, stale, err
	}
	q.Want, q.Prints = result.Stored, true
	if right, err = d.decode(ctx, p.view, q); err != nil {
		return right, stale, err
	}
	p.moved += right.moved
	for stripe, kind := range right.kinds {
		if kind != sums[stripe].Kind() ||
			kind == store.Data && (!q.Want.Has(stripe) || !bytes.Equal(right.units[stripe], erasure.AppendPrint(nil, blockOf(own.Bytes, stripe)))) {
			stale.Set(stripe)
		}
	}
	return right, stale, nil
}

// findTarget asks the in-sync shards what this one should become. A disk that is catching
// up waits for their writes under way: they may be acknowledged without it.
func (p *puller) findTarget(ctx context.Context, want *ids.Version) (target, error) {
	d, v, s := p.disk, p.view, p.disk.service
	behind := !d.inSync(v.group)
	q := statRequest{address: v.address(), Drain: behind, Prune: behind}
	h := askShards[objectState](s, v, 0, d.id)
	h.call = func(ctx context.Context, disk ids.Disk) (objectState, error) {
		return opStat.ask(ctx, s.peers, disk, q)
	}
	// Only `cluster recover` leaves fewer than K. Their stripes are then marked as lost.
	need := max(min(v.code.K, v.group.Worth(func(disk ids.Disk) bool { return disk != d.id })), 1)
	targetIn := func(answers []answer[objectState]) (target, bool) {
		t, ok := targetOf(v, h, answers, need)
		return t, ok && (want == nil || t.Version == *want || t.Version.IsZero() && len(t.layers) == 0)
	}
	h.enough = func(answers []answer[objectState], slow bool) bool {
		_, ok := targetIn(answers)
		return ok || slow && h.shardsIn(v, answers, nil).Count() >= need
	}
	answers, err := h.run(ctx, s.peers, v)
	t, ok := targetIn(answers)
	switch {
	case ok:
		return t, nil
	case err == nil || overtaken(answers) || errors.Is(err, errNoCopy) && h.shardsIn(v, answers, nil).Count() >= need:
		err = errChanged
	}
	return t, err
}

// targetOf picks the latest stage that enough of some shards can show.
func targetOf(v view, h hedge[objectState], answers []answer[objectState], need int) (t target, ok bool) {
	var states []objectState
	for _, a := range answers {
		if a.err == nil {
			states = append(states, a.reply)
			for _, l := range a.reply.Layers {
				t.layers = append(t.layers, l.ID)
			}
		}
	}
	if len(states) == 0 {
		return t, false
	}
	enough := func(match func(objectState) bool) bool { return h.shardsIn(v, answers, match).Count() >= need }
	newest := states[latest(states)].Version
	previous, pending := v.pending(states)
	switch t.mark = highestMark(states); {
	case !pending && len(t.layers) == 0:
		return t, enough(nil) // Each drops a settled tombstone when it likes.
	case enough(func(o objectState) bool { return o.Version == newest }):
		t.Version, t.pending = newest, pending
		return t, true
	case previous != nil && slices.ContainsFunc(states, func(o objectState) bool { return o.Version.IsZero() }) &&
		enough(func(o objectState) bool { return o.Version == newest || empty(o.Info) }):
		return t, true // The write landed on a tombstone, which only some have dropped.
	case previous != nil:
		t.stage = stage{*previous, newest}
		return t, enough(func(o objectState) bool { return o.Version == newest || o.Version == *previous })
	}
	return t, false
}

// mendShard is mendLayer for a shard.
func (d *Disk) mendShard(ctx context.Context, v view, layer ids.Layer, bad *store.Blocks) error {
	have, frozen := d.store.Stat(v.key), layer < v.volume.Top()
	right, err := d.decode(ctx, v, shardRequest{Layer: layer, Frozen: frozen, stage: stage{Version: have.Version}, Want: *bad})
	if err != nil {
		return err
	}
	extents, body, err := right.extents(*bad)
	defer body.Release()
	if err != nil {
		return err
	}
	err = d.replace(v, layer, extents, bad, true)
	if err == nil && right.unasked && !bad.Empty() {
		return errUnasked
	}
	return err
}
