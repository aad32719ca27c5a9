package replica

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// listedAtOnce is how many objects end a reply to a comparison.
const listedAtOnce = 64 << 10

// Difference names the objects of a group that are not the same on two disks.
type Difference struct {
	Group ids.Group
	Keys  []store.Key
}

// Source returns the in-sync disk that self should fetch a group from: one that
// is up, if there is one.
func Source(state *catalog.State, id ids.Group, self ids.Disk) ids.Disk {
	inSync := state.Group(id).InSync
	up := slices.DeleteFunc(slices.Clone(inSync), func(d ids.Disk) bool { return !state.Up(d) })
	if len(up) == 0 {
		up = inSync
	}
	return up[ids.Mix(uint64(self)+uint64(id))%uint64(len(up))]
}

// sourceUp is a premise that a disk is still worth waiting for.
type sourceUp struct {
	state *catalog.State
	disk  ids.Disk
}

func (p sourceUp) since() *catalog.State             { return p.state }
func (p sourceUp) holdsIn(state *catalog.State) bool { return state.Up(p.disk) }

// Compare finds what differs between this disk and source, which is in sync in
// these groups. By then source refuses whatever was sent under an older state of
// them. It leaves out the groups that have changed since state, and those that
// did not fit in one reply.
func (d *Disk) Compare(ctx context.Context, state *catalog.State, source ids.Disk, groups []ids.Group) ([]Difference, error) {
	ctx, cancel := context.WithTimeout(ctx, copyTimeout)
	defer cancel()
	if err := d.drainGroups(ctx, groups); err != nil {
		return nil, err
	}
	q := compareRequest{Epoch: state.Epoch}
	for _, id := range groups {
		q.Groups = append(q.Groups, groupDigest{id, digestOfAll(d.listing(state, id))})
	}
	s := d.service
	r, err := gatherOne(ctx, s.peers, sourceUp{state, source}, source, func(ctx context.Context, disk ids.Disk) (compareReply, error) {
		return opCompare.ask(ctx, s.peers, disk, q)
	})
	var differences []Difference
	for i, theirs := range r.Groups[:min(len(r.Groups), len(groups))] {
		switch {
		case theirs.Changed:
		case theirs.Equal:
			differences = append(differences, Difference{Group: groups[i]})
		default:
			differences = append(differences, differenceOf(groups[i], d.listing(state, groups[i]), theirs.Objects))
		}
	}
	if err == nil {
		err = d.store.Err()
	}
	return differences, err
}

func (d *Disk) compare(ctx context.Context, q compareRequest) (compareReply, error) {
	var r compareReply
	if err := d.reach(ctx, q.Epoch); err != nil {
		return r, err
	}
	groups := make([]ids.Group, len(q.Groups))
	for i, g := range q.Groups {
		groups[i] = g.Group
	}
	if err := d.drainGroups(ctx, groups); err != nil {
		return r, err
	}
	for i, listed := 0, 0; i < len(groups) && listed < listedAtOnce; i++ {
		objects := d.listing(d.state(), groups[i])
		switch g := d.state().Group(groups[i]); {
		case g == nil || g.Epoch > q.Epoch || !d.inSync(g) || d.staleIn(groups[i]):
			r.Groups = append(r.Groups, groupListing{Changed: true})
		case digestOfAll(objects) == q.Groups[i].Digest:
			r.Groups = append(r.Groups, groupListing{Equal: true})
		default:
			r.Groups = append(r.Groups, groupListing{Objects: objects})
			listed += len(objects)
		}
	}
	return r, d.store.Err()
}

func (d *Disk) drainGroups(ctx context.Context, groups []ids.Group) error {
	return d.locks.drain(ctx, func(key store.Key) bool { return slices.Contains(groups, key.Group) })
}

// listing returns the objects of a group that another copy must have too. That
// leaves out deleted volumes and settled tombstones, which each disk drops when
// it likes.
func (d *Disk) listing(state *catalog.State, id ids.Group) (objects []objectDigest) {
	g := state.Group(id)
	for _, e := range d.store.List(id) {
		v := state.Volume(e.Volume)
		if g == nil || e.Shard != g.ShardOf(d.id) {
			continue
		}
		if v == nil && e.Volume <= state.LastVolume || v != nil && empty(e.Info) && !e.Version.After(d.markOf(v)) {
			continue
		}
		objects = append(objects, objectDigest{e.Volume, e.Index, digestOf(shared(g, e.Info))})
	}
	return objects
}

func digestOfAll(objects []objectDigest) (digest uint64) {
	for _, o := range objects {
		digest += ids.Mix(ids.Mix(ids.Mix(uint64(o.Volume))+uint64(o.Index)) + o.Digest)
	}
	return digest
}

func differenceOf(id ids.Group, ours, theirs []objectDigest) Difference {
	digests := map[store.Key]uint64{}
	for _, o := range slices.Concat(ours, theirs) {
		key := store.Key{Volume: o.Volume, Group: id, Index: o.Index}
		if digest, both := digests[key]; both && digest == o.Digest {
			delete(digests, key)
		} else {
			digests[key] = o.Digest
		}
	}
	return Difference{id, slices.Collect(maps.Keys(digests))}
}

// Fetch makes one object equal to source's, for a group that this disk is not in
// sync in and that has not changed since state. It returns the bytes fetched.
func (d *Disk) Fetch(ctx context.Context, state *catalog.State, source ids.Disk, key store.Key) (int64, error) {
	if err := d.locks.lock(ctx, key); err != nil {
		return 0, err
	}
	defer d.locks.unlock(key)
	for {
		now := d.state()
		v, err := d.viewOf(now, key.Volume, key.Index)
		switch {
		case err != nil && key.Volume <= now.LastVolume:
			return 0, nil
		case err != nil || v.group.Epoch > state.Epoch || d.inSync(v.group):
			return 0, errStale
		case d.joined.has(v):
			return 0, nil
		case empty(d.store.Stat(v.key)) && !d.hasRoomToFetch(v):
			return 0, ErrNoSpace
		case !now.Up(source):
			return 0, fmt.Errorf("%s is down", now.DescribeDisk(source))
		}
		moved, err := d.pull(ctx, v, source, nil)
		if err == nil || (sourced{v, source}).holdsIn(d.state()) {
			return moved, err
		}
	}
}

// Overtaken reports whether err only means that writes or the catalog moved on.
func Overtaken(err error) bool { return again(err) }
