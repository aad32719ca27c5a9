package wire

import (
	"context"
	"testing"
	"testing/synctest"

	"github.com/kelpie/kelpie/internal/ids"
)

// A service may call its own node while later ones are still setting handlers.
func TestCallToSelfWaitsForStart(t *testing.T) {
	simulate(t, func(r *rig) {
		called := make(chan error, 1)
		r.node(1, func(e *Endpoint) {
			go func() {
				_, err := e.Call(r.Context(), 1, opCustom, nil)
				called <- err
			}()
			synctest.Wait()
		}, custom(func(context.Context, ids.Node, Message) (Message, error) { return Message{}, nil }))
		if err := <-called; err != nil {
			r.Fatal(err)
		}
	})
}
