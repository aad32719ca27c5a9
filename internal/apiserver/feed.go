package apiserver

import (
	"context"
	"encoding/json"
	"net/http"
	"sync"

	"github.com/kelpie/kelpie/api"
)

// HandleFeed serves a feed with serve, which may call send concurrently. Its context
// ends if the client leaves.
func HandleFeed[Q, Item, R any](mux *http.ServeMux, feed api.Feed[Q, Item, R], serve func(ctx context.Context, q Q, send func(Item)) (R, error)) {
	handle(mux, feed.String(), func(ctx context.Context, w http.ResponseWriter, q Q) {
		var mu sync.Mutex
		begun := false
		write := func(kind string, value any) {
			mu.Lock()
			defer mu.Unlock()
			begun = true
			w.Header().Set("Content-Type", "application/jsonl")
			// These fail only if the client has left.
			_ = json.NewEncoder(w).Encode(map[string]any{kind: value})
			_ = http.NewResponseController(w).Flush()
		}
		switch answer, err := serve(ctx, q, func(item Item) { write("item", item) }); {
		case err == nil:
			write("answer", answer)
		case begun:
			write("error", asError(err))
		default:
			writeError(w, err)
		}
	})
}
