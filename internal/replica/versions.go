package replica

import (
	"context"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// Catch-up asks only whether two disks differ, since it knows which one is right. Where
// that is the question, as in a salvage, disks compare versions.

// versionsRequest gives the sender's digest of each of some groups, and the volumes that it
// holds in any of them.
type versionsRequest struct {
	compareRequest
	Volumes []ids.Volume
}

func (m *versionsRequest) fields(c *codec) {
	m.compareRequest.fields(c)
	list(c, &m.Volumes, number)
}

// versionsReply answers for as many of its groups as fit, in their order.
type versionsReply struct {
	Groups []groupVersions
	// Marks are proven ones, for the sender's volumes. They are from before the listings.
	Marks []markRequest
}

type groupVersions struct {
	Changed bool // The group is no longer as the sender saw it.
	Equal   bool
	Objects []objectVersion // Given only if the group is neither.
}

type objectVersion struct {
	Volume  ids.Volume
	Index   ids.Index
	Version ids.Version
	Empty   bool
	Settled bool
}

func (m *versionsReply) fields(c *codec) {
	list(c, &m.Groups, func(c *codec, g *groupVersions) {
		flag(c, &g.Changed)
		flag(c, &g.Equal)
		list(c, &g.Objects, func(c *codec, o *objectVersion) {
			number(c, &o.Volume)
			number(c, &o.Index)
			version(c, &o.Version)
			flag(c, &o.Empty)
			flag(c, &o.Settled)
		})
	})
	list(c, &m.Marks, func(c *codec, m *markRequest) { m.fields(c) })
}

// versions lists what this disk holds of the groups in which it differs from the sender.
func (d *Disk) versions(ctx context.Context, q versionsRequest) (versionsReply, error) {
	var r versionsReply
	// Two disks that start together must answer each other before either is in service.
	if err := d.reachAfter(ctx, d.admission.checked, q.Epoch); err != nil {
		return r, err
	}
	for _, id := range q.Volumes {
		if v := d.state().Volume(id); v != nil {
			r.Marks = append(r.Marks, markRequest{id, d.provenMark(v)})
		}
	}
	for i, listed := 0, 0; i < len(q.Groups) && listed < listedAtOnce; i++ {
		id := q.Groups[i].Group
		objects := d.versionsIn(d.state(), id)
		g := d.state().Group(id)
		switch {
		case g == nil || g.Epoch > q.Epoch || !d.supplies(g):
			r.Groups = append(r.Groups, groupVersions{Changed: true})
		case digestOfVersions(objects) == q.Groups[i].Digest:
			r.Groups = append(r.Groups, groupVersions{Equal: true})
		default:
			r.Groups = append(r.Groups, groupVersions{Objects: objects})
			listed += len(objects)
		}
	}
	return r, d.store.Err()
}

// versionsIn lists this disk's objects and tombstones in a group, but for deleted volumes.
func (d *Disk) versionsIn(state *catalog.State, id ids.Group) (objects []objectVersion) {
	g := state.Group(id)
	if g == nil {
		return nil
	}
	for _, e := range d.store.List(id) {
		v := state.Volume(e.Volume)
		if v == nil || e.Shard != g.ShardOf(d.id) {
			continue
		}
		objects = append(objects, objectVersion{
			Volume: e.Volume, Index: e.Index, Version: e.Version,
			Empty: empty(e.Info), Settled: !e.Version.After(d.markOf(v)),
		})
	}
	return objects
}

// digestOfVersions leaves out tombstones, which each disk drops when it likes.
func digestOfVersions(objects []objectVersion) (digest uint64) {
	for _, o := range objects {
		if !o.Empty {
			place := ids.Mix(ids.Mix(uint64(o.Volume)) + uint64(o.Index))
			digest += ids.Mix(place + digestOf(store.Info{Version: o.Version}))
		}
	}
	return digest
}

// otherCopy is what another disk holds of a group.
type otherCopy struct {
	disk    ids.Disk
	objects []objectVersion
	marks   map[ids.Volume]ids.Version
}

// compareVersions calls found with the other disk's objects in each group where they are
// not the same as this one's. It returns errStale if a group changes, or that disk goes down.
func (d *Disk) compareVersions(ctx context.Context, state *catalog.State, other ids.Disk, groups []ids.Group,
	found func(ids.Group, otherCopy) error,
) error {
	s := d.service
	for len(groups) > 0 {
		q := versionsRequest{compareRequest{Epoch: state.Epoch}, d.store.Volumes()}
		for _, id := range groups {
			q.Groups = append(q.Groups, groupDigest{id, digestOfVersions(d.versionsIn(state, id))})
		}
		r, err := gatherOne(ctx, s.peers, sourceUp{state, other}, other, func(ctx context.Context, disk ids.Disk) (versionsReply, error) {
			return opVersions.ask(ctx, s.peers, disk, q)
		})
		if err != nil {
			return err
		}
		if len(r.Groups) == 0 || len(r.Groups) > len(groups) {
			return errMalformed
		}
		marks := map[ids.Volume]ids.Version{}
		for _, m := range r.Marks {
			marks[m.Volume] = m.Mark
		}
		for i, theirs := range r.Groups {
			if theirs.Changed {
				return errStale
			}
			if theirs.Equal {
				continue
			}
			if err := found(groups[i], otherCopy{other, theirs.Objects, marks}); err != nil {
				return err
			}
		}
		groups = groups[len(r.Groups):]
	}
	return nil
}
