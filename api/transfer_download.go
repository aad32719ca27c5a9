package api

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net"
	"net/http"
	"net/url"
)

const (
	// requestParameter has a transfer's request as JSON, since its body is for data.
	requestParameter = "request"
	// errorTrailer has the message of a download that failed after it began.
	errorTrailer = "Kelpie-Error"
)

// Download is an operation that takes a Q and answers with bytes.
type Download[Q any] struct{ path string }

// String returns the download's method and path.
func (d Download[Q]) String() string { return http.MethodGet + " " + d.path }

// Call sends q to the client's node, and has receive read the answer. If the
// node fails half-way, so does a read, with an *Error.
func (d Download[Q]) Call(ctx context.Context, c Client, q Q, receive func(io.Reader) error) error {
	request, conn, err := c.beginTransfer(ctx, http.MethodGet, d.path, q)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	_ = request.Write(conn) // If that failed, so does the read.
	response, err := http.ReadResponse(bufio.NewReader(conn), request)
	if err != nil {
		return c.brokeOff(ctx, err)
	}
	defer response.Body.Close()
	defer conn.Close() // Closing the body first would read it to its end.
	if response.StatusCode != http.StatusOK {
		return refusalOf(response)
	}
	return receive(download{response, func(err error) error { return c.brokeOff(ctx, err) }})
}

type download struct {
	response *http.Response
	explain  func(error) error
}

func (d download) Read(p []byte) (int, error) {
	n, err := d.response.Body.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		return n, d.explain(err)
	}
	if message, _ := url.QueryUnescape(d.response.Trailer.Get(errorTrailer)); message != "" {
		return n, Errorf(Failed, "%s", message)
	}
	return n, err
}

func (c Client) beginTransfer(ctx context.Context, method, path string, q any) (*http.Request, net.Conn, error) {
	text, err := json.Marshal(q)
	if err != nil {
		return nil, nil, err
	}
	query := url.Values{requestParameter: {string(text)}}
	request, err := http.NewRequestWithContext(ctx, method, "http://kelpie"+path+"?"+query.Encode(), nil)
	if err != nil {
		return nil, nil, err
	}
	// A server that meant to keep the connection would read on before refusing.
	request.Close = true
	conn, err := c.dial(ctx)
	return request, conn, err
}

func (c Client) brokeOff(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return Errorf(NoAnswer, "the node at %s broke off the transfer: %v\nRead its log, and start again.", c.Dir, err)
}
