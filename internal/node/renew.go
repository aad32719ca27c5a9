package node

import (
	"bytes"
	"context"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
)

const (
	// keyLife is how long a node keeps a key, and so how long a copy of its directory
	// can pass for it. A key does not expire: it is good until the next is recorded.
	keyLife = 90 * 24 * time.Hour
	// renewalCheck bounds a wait for that, because the wall clock may jump.
	renewalCheck = time.Hour
)

// renew replaces the node's key if it is due, and returns when to look again.
//
// The new key is saved, then shown, and only then recorded in the catalog. Until
// that, peers take either one, so a crash or a lost quorum cuts nobody off.
func (c *clerk) renew(ctx context.Context) (time.Duration, error) {
	if err := c.recordKey(ctx); err != nil {
		return 0, err
	}
	own := c.file.record().Identity
	_, issued := own.Issued()
	// A date far ahead came from a wrong clock, and must not keep the key for ever.
	if age := time.Since(issued); age.Abs() < keyLife {
		return min(keyLife-age, renewalCheck), nil
	}
	next, err := own.Renew(c.catalog.State().Authority, time.Now())
	if err != nil {
		return 0, err
	}
	if err := c.file.update(func(r *record) { r.Identity = next }); err != nil {
		return 0, err
	}
	return renewalCheck, c.recordKey(ctx)
}

// recordKey brings the endpoint and the catalog level with the key in the node file.
func (c *clerk) recordKey(ctx context.Context) error {
	own := c.file.record().Identity
	recorded := c.catalog.State().Nodes[own.Node]
	if bytes.Equal(own.Key.Public(), recorded.PublicKey) {
		return nil
	}
	// The catalog takes only a later key than its own, and a node file from an old
	// copy has an earlier one. Only a node without peers gets this far with that.
	renewals, _ := own.Issued()
	for ; renewals <= recorded.Renewals; renewals++ {
		var err error
		if own, err = own.Renew(c.catalog.State().Authority, time.Now()); err != nil {
			return err
		}
	}
	if err := c.file.update(func(r *record) { r.Identity = own }); err != nil {
		return err
	}
	if err := c.endpoint.Show(own); err != nil {
		return err
	}
	err := c.consensus.Propose(ctx, catalog.RenewKey{Node: own.Node, PublicKey: own.Key.Public(), Renewals: renewals})
	if err == nil {
		c.config.Log.Info("renewed this node's key and certificate")
	}
	return err
}
