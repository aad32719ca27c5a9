package api

import (
	"cmp"
	"context"
	"encoding/json"
	"io"
)

// Feed is an operation that takes a Q, sends any number of items as it works, and
// then answers with an R. It has no timeout, and neither end keeps the items.
type Feed[Q, Item, R any] struct{ route Route[Q, R] }

func feed[Q, Item, R any](path string) Feed[Q, Item, R] {
	return Feed[Q, Item, R]{post[Q, R](path, noTimeout)}
}

// String returns the feed's method and path.
func (f Feed[Q, Item, R]) String() string { return f.route.String() }

// feedLine is one line of a feed's body. Only the last is not an item.
type feedLine[Item, R any] struct {
	Item   *Item  `json:"item"`
	Answer *R     `json:"answer"`
	Error  *Error `json:"error"`
}

// Call sends q to the client's node, and gives each item to receive. An error from
// receive ends the call. A refusal is an *Error.
func (f Feed[Q, Item, R]) Call(ctx context.Context, c Client, q Q, receive func(Item) error) (answer R, err error) {
	var unwanted error
	err = f.route.exchange(ctx, c, q, func(body io.Reader) error {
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
