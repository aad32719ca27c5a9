package access

import (
	"time"

	"github.com/kelpie/kelpie/nbd"
)

// Pace keeps a client with a certificate under its volume's limits. Embedding the
// device hides that it is an nbd.Pacer.
func (d *device) Pace(write bool, bytes int64) time.Duration {
	if pacer, ok := d.Device.(nbd.Pacer); ok {
		return pacer.Pace(write, bytes)
	}
	return 0
}
