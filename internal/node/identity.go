package node

import (
	"cmp"
	"context"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/pki"
)

// founder is the id that the catalog gives a cluster's first node.
const founder ids.Node = 1

// prepare saves what a node has before it has a cluster. The key is saved before
// it is ever shown, so that a join that is repeated gets the same id.
func prepare(c Config, f *file) error {
	if _, err := survey(c, f.record()); err != nil {
		return err
	}
	key := f.record().Identity.Key
	if key == nil {
		var err error
		if key, err = pki.NewKey(); err != nil {
			return err
		}
	}
	return f.update(func(r *record) {
		r.Identity.Key = key
		r.Labels = Labels{c.Name, c.Zone, c.Address, c.Listen, c.Advertise}
		r.Journals = cmp.Or(c.JournalDir, r.Journals)
	})
}

// found saves the identity of a new cluster's first node. That one write decides
// it: the member does the rest, at this start or the next.
func found(f *file) error {
	cluster, key := ids.Random[ids.Cluster](), f.record().Identity.Key
	authority, err := pki.NewAuthority(cluster)
	if err != nil {
		return err
	}
	own, err := pki.Identity{Cluster: cluster, Node: founder, Key: key}.Sponsor(authority, founder, key.Public(), time.Now())
	if err != nil {
		return err
	}
	own.Key = key
	return f.update(func(r *record) {
		r.Identity, r.Founding = own, &authority
		r.Peers = roll{Epoch: 1, LastNode: founder, Nodes: map[ids.Node]rollEntry{founder: {Address: r.Labels.Address, PublicKey: key.Public()}}}
	})
}

// join gets an identity from the token's cluster, and saves it.
func join(ctx context.Context, c Config, f *file, token pki.Token) error {
	key := f.record().Identity.Key
	v, err := enroll(ctx, c.Network, token, c.describe(key.Public()))
	if err != nil {
		return err
	}
	v.Identity.Key = key
	if _, err := v.Identity.Certificate(); err != nil {
		return err
	}
	return f.update(func(r *record) { r.Identity, r.Peers = v.Identity, v.Peers })
}
