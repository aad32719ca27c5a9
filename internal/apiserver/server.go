// Package apiserver is a node's end of the admin API: it reads the requests and
// writes the answers of package api's routes, as docs/api.md lays them out.
package apiserver

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/http/pprof"
	"net/url"
	"strings"

	"github.com/kelpie/kelpie/api"
)

// maxRequest bounds a request's body. The largest names some hundred snapshots.
const maxRequest = 64 << 10

// NewMux returns a mux for routes to be handled on. It serves Go's profiles
// under /debug/pprof, and refuses an unknown route by name.
func NewMux() *http.ServeMux {
	mux := http.NewServeMux()
	mux.HandleFunc("/debug/pprof/", pprof.Index)
	mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
	mux.HandleFunc("/debug/pprof/symbol", pprof.Symbol)
	mux.HandleFunc("/debug/pprof/trace", pprof.Trace)
	mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		writeError(w, api.Errorf(api.NotFound, "the node does not know the request %s %s\n%s", r.Method, r.URL.Path, advise(mux, r.URL)))
	})
	return mux
}

// advise says what to do about a request that has no route.
func advise(mux *http.ServeMux, target *url.URL) string {
	for _, method := range []string{http.MethodGet, http.MethodPost} {
		if _, pattern := mux.Handler(&http.Request{Method: method, URL: target}); strings.HasPrefix(pattern, method) {
			return "Send it with " + method + "."
		}
	}
	return "Use the same release of kelpie as the node runs."
}

// Handle serves a route with serve, whose context ends if the client leaves.
func Handle[Q, R any](mux *http.ServeMux, route api.Route[Q, R], serve func(context.Context, Q) (R, error)) {
	handle(mux, route.String(), func(ctx context.Context, w http.ResponseWriter, q Q) {
		answer, err := serve(ctx, q)
		if err != nil {
			writeError(w, err)
			return
		}
		writeJSON(w, http.StatusOK, answer)
	})
}

// handle has respond answer the requests that can be read.
func handle[Q any](mux *http.ServeMux, pattern string, respond func(context.Context, http.ResponseWriter, Q)) {
	mux.HandleFunc(pattern, func(w http.ResponseWriter, request *http.Request) {
		var q Q
		if err := readRequest(http.MaxBytesReader(w, request.Body, maxRequest), &q); err != nil {
			writeError(w, err)
			return
		}
		respond(request.Context(), w, q)
	})
}

// readRequest refuses a field that it does not know: to ignore what a newer
// client asked for would be to do something else.
func readRequest(body io.Reader, into any) error {
	decoder := json.NewDecoder(body)
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(into); err != nil && !errors.Is(err, io.EOF) {
		return api.Errorf(api.Invalid, "the node cannot read the request: %v", err)
	}
	// Package http notices that a client has left only once the body is read.
	if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
		return api.Errorf(api.Invalid, "the node cannot read the request: more follows its JSON")
	}
	return nil
}

func writeError(w http.ResponseWriter, err error) {
	answer := asError(err)
	writeJSON(w, statusOf(answer.Cause), answer)
}

func asError(err error) *api.Error {
	answer := &api.Error{Cause: api.Failed, Message: err.Error()}
	if known := new(api.Error); errors.As(err, &known) {
		answer.Cause = known.Cause
	}
	return answer
}

func writeJSON(w http.ResponseWriter, status int, body any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // It fails only if the client has left.
}

func statusOf(c api.Cause) int {
	switch c {
	case api.Invalid:
		return http.StatusBadRequest
	case api.NotFound:
		return http.StatusNotFound
	case api.Conflict:
		return http.StatusConflict
	case api.Unconfirmed:
		return http.StatusPreconditionRequired
	case api.NotMember, api.NoQuorum:
		return http.StatusServiceUnavailable
	default:
		return http.StatusInternalServerError
	}
}
