package api_test

import (
	"context"
	"errors"
	"net/http"
	"testing"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/apiserver"
)

func TestFeedDeliversItemsAsTheyComeAndEndsWithItsClient(t *testing.T) {
	mux, ended, enough := apiserver.NewMux(), make(chan struct{}), errors.New("enough")
	apiserver.HandleFeed(mux, api.FlattenVolume, func(ctx context.Context, _ api.VolumeName, send func(api.Progress)) (api.Flattened, error) {
		defer close(ended)
		send(api.Progress{Done: 1})
		<-ctx.Done()
		return api.Flattened{}, ctx.Err()
	})
	if _, err := api.FlattenVolume.Call(t.Context(), serve(t, mux), api.VolumeName{}, func(api.Progress) error { return enough }); !errors.Is(err, enough) {
		t.Errorf("got %v", err)
	}
	<-ended
}

func TestFeedThatFailsIsNoSuccess(t *testing.T) {
	mux := apiserver.NewMux()
	apiserver.HandleFeed(mux, api.FlattenVolume, func(_ context.Context, q api.VolumeName, send func(api.Progress)) (api.Flattened, error) {
		if q.Name != "at once" {
			send(api.Progress{})
		}
		if q.Name == "dies" {
			panic(http.ErrAbortHandler)
		}
		return api.Flattened{}, api.Errorf(api.Conflict, "refused")
	})
	client := serve(t, mux)
	for name, cause := range map[string]api.Cause{"at once": api.Conflict, "later": api.Conflict, "dies": api.NoAnswer} {
		if _, err := api.FlattenVolume.Call(t.Context(), client, api.VolumeName{Name: name}, func(api.Progress) error { return nil }); !api.Is(err, cause) {
			t.Errorf("%s: got %v, want %s", name, err, cause)
		}
	}
}
