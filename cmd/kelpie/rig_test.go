package main

import (
	"context"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/apiserver"
	"github.com/kelpie/kelpie/internal/cmdline"
)

const exitFailure, exitUsage = cmdline.ExitFailure, cmdline.ExitUsage

// fakeNode is an admin socket with scripted answers. KELPIE_DIR names it.
type fakeNode struct {
	dir string
	mux *http.ServeMux

	mu       sync.Mutex
	requests []any
}

func newFakeNode(t *testing.T) *fakeNode {
	dir, err := os.MkdirTemp("", "cmd") // t.TempDir may be too long for a socket.
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { os.RemoveAll(dir) })
	listener, err := net.Listen("unix", api.SocketPath(dir))
	if err != nil {
		t.Fatal(err)
	}
	n := &fakeNode{dir: dir, mux: apiserver.NewMux()}
	server := &httptest.Server{Listener: listener, Config: &http.Server{Handler: n.mux}}
	server.Start()
	t.Cleanup(server.Close)
	t.Setenv("KELPIE_DIR", dir)
	t.Setenv("LIBVIRT_DEFAULT_URI", "qemu+unix:///session?socket="+os.DevNull) // Not the host's own.
	return n
}

// on has the node serve a route, and note what it is asked.
func on[Q, R any](n *fakeNode, route api.Route[Q, R], serve func(Q) (R, error)) {
	apiserver.Handle(n.mux, route, func(_ context.Context, q Q) (R, error) {
		n.mu.Lock()
		defer n.mu.Unlock()
		n.requests = append(n.requests, q)
		return serve(q)
	})
}

// answer has the node give these answers in turn, and then the last for ever.
func answer[Q, R any](n *fakeNode, route api.Route[Q, R], answers ...R) {
	on(n, route, func(Q) (next R, _ error) {
		if len(answers) > 0 {
			next = answers[0]
		}
		if len(answers) > 1 {
			answers = answers[1:]
		}
		return next, nil
	})
}

// asked returns the requests since it was last called.
func (n *fakeNode) asked() (requests []any) {
	n.mu.Lock()
	defer n.mu.Unlock()
	requests, n.requests = n.requests, nil
	return requests
}

type outcome struct {
	t              *testing.T
	args           []string
	status         int
	stdout, stderr string
}

// kelpie runs a command line whose words are apart by spaces.
func kelpie(t *testing.T, line string) outcome {
	var stdout, stderr strings.Builder
	o := outcome{t: t, args: strings.Fields(line)}
	o.status = run(t.Context(), o.args, strings.NewReader("y\n"), &stdout, &stderr)
	o.stdout, o.stderr = stdout.String(), stderr.String()
	return o
}

// prints checks for success, with each of texts on standard output.
func (o outcome) prints(texts ...string) {
	o.t.Helper()
	if o.status != 0 || o.stderr != "" || !containsAll(o.stdout, texts) {
		o.t.Errorf("%q: want success and %q; got status %d\n%s%s", o.args, texts, o.status, o.stdout, o.stderr)
	}
}

// fails checks the status, and that the error has each of texts.
func (o outcome) fails(status int, texts ...string) {
	o.t.Helper()
	if o.status != status || !strings.HasPrefix(o.stderr, "kelpie: ") || !containsAll(o.stderr, texts) {
		o.t.Errorf("%q: want status %d and %q; got status %d\n%s%s", o.args, status, texts, o.status, o.stdout, o.stderr)
	}
}

func containsAll(output string, texts []string) bool {
	for _, text := range texts {
		if !strings.Contains(output, text) {
			return false
		}
	}
	return !strings.Contains(output, "%!")
}
