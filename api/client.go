package api

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"syscall"
	"time"
)

const (
	// maxAnswer bounds an answer's body: room for the longest list of volumes.
	maxAnswer = 256 << 20
	// maxSocketPath is what Linux has room for in a socket's address.
	maxSocketPath = 107
	redialEvery   = 25 * time.Millisecond
)

// Client calls the node whose directory is Dir. It keeps no connection open, and
// is safe for concurrent use.
type Client struct {
	Dir string
	// Patience is how long to wait for a node that is still starting.
	Patience time.Duration
}

// Call sends q to the client's node. A refusal is an *Error.
func (r Route[Q, R]) Call(ctx context.Context, c Client, q Q) (answer R, err error) {
	err = r.exchange(ctx, c, q, func(body io.Reader) error {
		return json.NewDecoder(io.LimitReader(body, maxAnswer)).Decode(&answer)
	})
	return answer, err
}

// exchange sends q, and has read take the answer unless that is a refusal.
func (r Route[Q, R]) exchange(ctx context.Context, c Client, q Q, read func(body io.Reader) error) error {
	body, err := json.Marshal(q)
	if err != nil {
		return err
	}
	conn, err := c.dial(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	if r.timeout != noTimeout {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, r.timeout,
			Errorf(NoAnswer, "the node at %s gave no answer in %v\nSee whether its process is stopped, and read its log.", c.Dir, r.timeout))
		defer cancel()
	}
	request, err := http.NewRequestWithContext(ctx, r.method, "http://kelpie"+r.path, bytes.NewReader(body))
	if err != nil {
		return err
	}
	err = roundTrip(conn, request, read)
	switch refusal := new(Error); {
	case err == nil || errors.As(err, &refusal):
		return err
	case ctx.Err() != nil:
		return context.Cause(ctx)
	default:
		return Errorf(NoAnswer, "the node at %s broke off its answer: %v\n"+
			"The command may or may not have taken effect. Read the node's log.", c.Dir, err)
	}
}

func roundTrip(conn net.Conn, request *http.Request, read func(body io.Reader) error) error {
	transport := http.Transport{
		DisableKeepAlives: true,
		DialContext:       func(context.Context, string, string) (net.Conn, error) { return conn, nil },
	}
	response, err := transport.RoundTrip(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusOK {
		return read(response.Body)
	}
	return refusalOf(response)
}

func refusalOf(response *http.Response) error {
	refusal := new(Error)
	if err := json.NewDecoder(io.LimitReader(response.Body, maxAnswer)).Decode(refusal); err != nil || refusal.Message == "" {
		return Errorf(Failed, "the node answered %q, and gave no reason", response.Status)
	}
	return refusal
}

func (c Client) dial(ctx context.Context) (net.Conn, error) {
	giveUp := time.Now().Add(c.Patience)
	for {
		conn, err := new(net.Dialer).DialContext(ctx, "unix", SocketPath(c.Dir))
		if err == nil {
			return conn, nil
		}
		if err = c.explain(err); !Is(err, NoNode) || !time.Now().Before(giveUp) {
			return nil, err
		}
		select {
		case <-time.After(redialEvery):
		case <-ctx.Done():
			return nil, err
		}
	}
}

// explain turns a failure to connect into what the operator should do.
func (c Client) explain(err error) error {
	switch socket := SocketPath(c.Dir); {
	case len(socket) > maxSocketPath:
		return Errorf(Failed, "the socket path %s has %d bytes, and the limit is %d\nUse a shorter --dir.",
			socket, len(socket), maxSocketPath)
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED), errors.Is(err, syscall.ENOTDIR):
		return Errorf(NoNode, "no node is running at %s\n"+
			"Name a running node's directory with --dir or KELPIE_DIR, or start one with: kelpie serve --dir %s", c.Dir, c.Dir)
	case errors.Is(err, fs.ErrPermission):
		return Errorf(Failed, "no permission to use the socket %s\nRun the command as root, or as the user that runs the node.", socket)
	default:
		return fmt.Errorf("cannot reach the node at %s: %w", c.Dir, err)
	}
}
