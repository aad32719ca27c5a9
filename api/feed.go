package api

import (
	"cmp"
	"context"
	"encoding/json"
	"io"
	"net/http"
	"sync"
)

// Feed is an operation that takes a Q, sends any number of items as it works, and
// then answers with an R. It has no timeout, and neither end keeps the items.
type Feed[Q, Item, R any] struct{ path string }

// feedLine is one line of a feed's body. Only the last is not an item.
type feedLine[Item, R any] struct {
	Item   *Item  `json:"item,omitempty"`
	Answer *R     `json:"answer,omitempty"`
	Error  *Error `json:"error,omitempty"`
}

// Handle serves the feed with serve, which may call send concurrently. Its context
// ends if the client leaves.
func (f Feed[Q, Item, R]) Handle(mux *http.ServeMux, serve func(ctx context.Context, q Q, send func(Item)) (R, error)) {
	handle(mux, http.MethodPost+" "+f.path, func(ctx context.Context, w http.ResponseWriter, q Q) {
		var mu sync.Mutex
		begun := false
		write := func(line feedLine[Item, R]) {
			mu.Lock()
			defer mu.Unlock()
			begun = true
			w.Header().Set("Content-Type", "application/jsonl")
			// These fail only if the client has left.
			_ = json.NewEncoder(w).Encode(line)
			_ = http.NewResponseController(w).Flush()
		}
		switch answer, err := serve(ctx, q, func(item Item) { write(feedLine[Item, R]{Item: &item}) }); {
		case err == nil:
			write(feedLine[Item, R]{Answer: &answer})
		case begun:
			write(feedLine[Item, R]{Error: asError(err)})
		default:
			writeError(w, err)
		}
	})
}

// Call sends q to the client's node, and gives each item to receive. An error from
// receive ends the call. A refusal is an *Error.
func (f Feed[Q, Item, R]) Call(ctx context.Context, c Client, q Q, receive func(Item) error) (answer R, err error) {
	var unwanted error
	err = Route[Q, R]{http.MethodPost, f.path, noTimeout}.exchange(ctx, c, q, func(body io.Reader) error {
		for decoder := json.NewDecoder(body); unwanted == nil; {
			var line feedLine[Item, R]
			switch err := decoder.Decode(&line); {
			case err != nil:
				return err
			case line.Error != nil:
				return line.Error
			case line.Answer != nil:
				answer = *line.Answer
				return nil
			case line.Item != nil:
				unwanted = receive(*line.Item)
			}
		}
		return nil
	})
	return answer, cmp.Or(unwanted, err)
}
