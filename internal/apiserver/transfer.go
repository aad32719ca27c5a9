package apiserver

import (
	"context"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/kelpie/kelpie/api"
)

// HandleDownload serves a download with serve, whose context ends if the client leaves.
func HandleDownload[Q any](mux *http.ServeMux, download api.Download[Q], serve func(context.Context, Q, io.Writer) error) {
	mux.HandleFunc(download.String(), func(w http.ResponseWriter, request *http.Request) {
		body := flushed{w: w}
		q, err := transferRequest[Q](request)
		if err == nil {
			err = serve(request.Context(), q, &body)
		}
		if err != nil && body.begun {
			w.Header().Set(http.TrailerPrefix+"Kelpie-Error", url.QueryEscape(err.Error()))
		} else if err != nil {
			writeError(w, err)
		}
	})
}

// flushed sends each write at once.
type flushed struct {
	w     http.ResponseWriter
	begun bool
}

func (f *flushed) Write(p []byte) (int, error) {
	f.begun = true
	n, err := f.w.Write(p)
	if err != nil {
		return n, err
	}
	return n, http.NewResponseController(f.w).Flush()
}

// HandleUpload serves an upload with serve, whose reads fail if the client leaves.
func HandleUpload[Q, R any](mux *http.ServeMux, upload api.Upload[Q, R], serve func(context.Context, Q, io.Reader) (R, error)) {
	mux.HandleFunc(upload.String(), func(w http.ResponseWriter, request *http.Request) {
		var answer R
		q, err := transferRequest[Q](request)
		if err == nil {
			answer, err = serve(request.Context(), q, request.Body)
		}
		if err != nil {
			writeError(w, err)
			return
		}
		writeJSON(w, http.StatusOK, answer)
	})
}

// transferRequest reads a request from the query, since a transfer's body is for data.
func transferRequest[Q any](request *http.Request) (q Q, err error) {
	err = readRequest(strings.NewReader(request.URL.Query().Get("request")), &q)
	return q, err
}
