package api

import (
	"context"
	"errors"
	"net/http"
	"testing"
)

func TestFeedDeliversItemsAsTheyComeAndEndsWithItsClient(t *testing.T) {
	mux, ended, enough := NewMux(), make(chan struct{}), errors.New("enough")
	FlattenVolume.Handle(mux, func(ctx context.Context, _ VolumeName, send func(Progress)) (Flattened, error) {
		defer close(ended)
		send(Progress{Done: 1})
		<-ctx.Done()
		return Flattened{}, ctx.Err()
	})
	if _, err := FlattenVolume.Call(t.Context(), serve(t, mux), VolumeName{}, func(Progress) error { return enough }); !errors.Is(err, enough) {
		t.Errorf("got %v", err)
	}
	<-ended
}

func TestFeedThatFailsIsNoSuccess(t *testing.T) {
	mux := NewMux()
	FlattenVolume.Handle(mux, func(_ context.Context, q VolumeName, send func(Progress)) (Flattened, error) {
		if q.Name != "at once" {
			send(Progress{})
		}
		if q.Name == "dies" {
			panic(http.ErrAbortHandler)
		}
		return Flattened{}, Errorf(Conflict, "refused")
	})
	client := serve(t, mux)
	for name, cause := range map[string]Cause{"at once": Conflict, "later": Conflict, "dies": NoAnswer} {
		if _, err := FlattenVolume.Call(t.Context(), client, VolumeName{name}, func(Progress) error { return nil }); !Is(err, cause) {
			t.Errorf("%s: got %v, want %s", name, err, cause)
		}
	}
}
