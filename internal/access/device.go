package access

import (
	"context"
	"sync"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/nbd"
)

// device is open under a grant. It is nbd.Revocable and an nbd.Pacer.
type device struct {
	nbd.Device
	catalog *catalog.Catalog
	grant   catalog.Grant

	ctx      context.Context // Ends with Close.
	cancel   context.CancelFunc
	watching sync.WaitGroup
}

func newDevice(d nbd.Device, c *catalog.Catalog, grant catalog.Grant) *device {
	ctx, cancel := context.WithCancel(context.Background())
	return &device{Device: d, catalog: c, grant: grant, ctx: ctx, cancel: cancel}
}

// Export leaves it to the server to refuse the writes of a read-only client.
func (d *device) Export() nbd.Export {
	e := d.Device.Export()
	e.ReadOnly = e.ReadOnly || d.grant.ReadOnly
	return e
}

// Pace keeps the client under its volume's limits, which embedding would hide.
func (d *device) Pace(write bool, bytes int64) time.Duration {
	if pacer, ok := d.Device.(nbd.Pacer); ok {
		return pacer.Pace(write, bytes)
	}
	return 0
}

func (d *device) OnRevoke(disconnect func(cause error)) {
	d.watching.Go(func() {
		if err := d.awaitEnd(); err != nil {
			disconnect(err)
		}
	})
}

// awaitEnd returns why the grant has ended, or nil if the device is closed first.
func (d *device) awaitEnd() error {
	for {
		s := d.catalog.State()
		if _, err := s.GrantOf(d.grant.Client, time.Now()); err != nil {
			return err
		}
		var expiry <-chan time.Time
		if !d.grant.Expires.IsZero() {
			expiry = time.After(time.Until(d.grant.Expires))
		}
		select {
		case <-s.Superseded():
		case <-expiry:
		case <-d.ctx.Done():
			return nil
		}
	}
}

func (d *device) Close(clean bool) error {
	d.cancel()
	d.watching.Wait()
	return d.Device.Close(clean)
}
