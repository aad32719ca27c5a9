package api

import (
	"context"
	"errors"
	"time"

	"github.com/kelpie/kelpie/internal/poll"
)

// ErrNotAtRest means that a wait ran out of time.
var ErrNotAtRest = errors.New("the cluster is not at rest")

// AwaitRest asks for the status, at least once, until the cluster is at rest or
// the timeout has passed. It shows each status to watch, unless that is nil, and
// returns the last. The node may start or restart meanwhile.
func (c Client) AwaitRest(ctx context.Context, timeout time.Duration, watch func(Status)) (last Status, err error) {
	giveUp := time.Now().Add(timeout)
	err = poll.Until(ctx, func() (bool, error) {
		status, err := GetStatus.Call(ctx, c, None{})
		late := !time.Now().Before(giveUp)
		if err != nil {
			if (Is(err, NoNode) || Is(err, NoAnswer)) && !late {
				return false, nil
			}
			return false, err
		}
		last = status
		if watch != nil {
			watch(status)
		}
		if late && !status.AtRest() {
			return false, ErrNotAtRest
		}
		return status.AtRest(), nil
	})
	return last, err
}
