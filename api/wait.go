package api

import (
	"context"
	"errors"
	"time"
)

// A wait asks often at first, when the end is most likely near, and then seldom
// enough to cost a large cluster little.
const (
	firstPause = 25 * time.Millisecond
	lastPause  = 500 * time.Millisecond
)

// ErrNotAtRest means that a wait ran out of time.
var ErrNotAtRest = errors.New("the cluster is not at rest")

// Poll calls ask until it is done or fails, or until ctx ends.
func Poll(ctx context.Context, ask func() (done bool, err error)) error {
	for pause := firstPause; ; pause = min(pause+pause/4, lastPause) {
		if done, err := ask(); done || err != nil {
			return err
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// AwaitRest asks for the status, at least once, until the cluster is at rest or
// the timeout has passed. It shows each status to watch, and returns the last.
// The node may start or restart meanwhile.
func (c Client) AwaitRest(ctx context.Context, timeout time.Duration, watch func(Status)) (last Status, err error) {
	giveUp := time.Now().Add(timeout)
	err = Poll(ctx, func() (bool, error) {
		status, err := GetStatus.Call(ctx, c, None{})
		late := !time.Now().Before(giveUp)
		if err != nil {
			if (Is(err, NoNode) || Is(err, NoAnswer)) && !late {
				return false, nil
			}
			return false, err
		}
		last = status
		watch(status)
		if late && !status.AtRest() {
			return false, ErrNotAtRest
		}
		return status.AtRest(), nil
	})
	return last, err
}
