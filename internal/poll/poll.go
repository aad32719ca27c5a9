// Package poll waits for what can only be asked about.
package poll

import (
	"context"
	"time"
)

// A wait asks often at first, when the end is most likely near, and then seldom
// enough to cost a large cluster little.
const (
	firstPause = 25 * time.Millisecond
	lastPause  = 500 * time.Millisecond
)

// Until calls ask until it is done or fails, or until ctx ends.
func Until(ctx context.Context, ask func() (done bool, err error)) error {
	for pause := firstPause; ; pause = min(pause+pause/4, lastPause) {
		if done, err := ask(); done || err != nil {
			return err
		}
		if !Sleep(ctx, pause) {
			return ctx.Err()
		}
	}
}

// Sleep waits for d, and reports whether ctx has outlasted it.
func Sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}
