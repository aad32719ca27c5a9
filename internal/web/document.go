package web

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"net/http"
	"strings"
)

// document is JSON for the dashboard, encoded once for all viewers. It is no part
// of the API: the page that reads it comes from the same binary.
type document struct {
	plain, zipped []byte
	err           error
}

func encode(value any) document {
	plain, err := json.Marshal(value)
	var zipped bytes.Buffer
	// The level is valid, and a buffer takes every write.
	zipper, _ := gzip.NewWriterLevel(&zipped, gzip.BestSpeed)
	_, _ = zipper.Write(plain)
	_ = zipper.Close()
	return document{plain, zipped.Bytes(), err}
}

func serveDocument(get func() document) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		d := get()
		if d.err != nil {
			http.Error(w, d.err.Error(), http.StatusInternalServerError)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		body := d.plain
		if strings.Contains(r.Header.Get("Accept-Encoding"), "gzip") {
			w.Header().Set("Content-Encoding", "gzip")
			body = d.zipped
		}
		_, _ = w.Write(body) // It fails only if the client has left.
	}
}
