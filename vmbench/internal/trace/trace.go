// Package trace records the requests of a boot, and plays them again with no guest.
package trace

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/kelpie/kelpie/vmbench/internal/result"
)

const (
	// version is that of the file.
	version = 1
	// maxPayload and maxDepth are what one NBD connection carries.
	maxPayload = 32 << 20
	maxDepth   = 128
)

// Op is a kind of request.
type Op string

// The kinds.
const (
	Read  Op = "read"
	Write Op = "write"
	Zero  Op = "zero"
	Trim  Op = "trim"
	Flush Op = "flush"
)

// Request is one request, without its data.
type Request struct {
	Op     Op    `json:"op"`
	Offset int64 `json:"offset"`
	Length int64 `json:"length"`
	// Depth counts the requests that were in flight once this one was.
	Depth int `json:"depth"`
}

// Trace is requests in the order that they were sent.
type Trace []Request

type file struct {
	Version  int   `json:"version"`
	Requests Trace `json:"requests"`
}

// Save writes a trace as Load reads it.
func (t Trace) Save(w io.Writer) error { return json.NewEncoder(w).Encode(file{version, t}) }

// Load reads a trace, for a disk of size bytes.
func Load(path string, size int64) (Trace, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var f file
	switch err := json.Unmarshal(text, &f); {
	case f.Version > version:
		return nil, fmt.Errorf("it has version %d, and this vmbench reads %d", f.Version, version)
	case err != nil:
		return nil, err
	case f.Version != version || len(f.Requests) == 0:
		return nil, errors.New("it lacks a version, or requests")
	}
	for i, r := range f.Requests {
		if err := r.check(size); err != nil {
			return nil, fmt.Errorf("request %d %w", i+1, err)
		}
	}
	return f.Requests, nil
}

func (r Request) check(size int64) error {
	switch {
	case r.Op != Read && r.Op != Write && r.Op != Zero && r.Op != Trim && r.Op != Flush:
		return fmt.Errorf("has the unknown op %q", r.Op)
	case r.Depth < 1 || r.Depth > maxDepth:
		return fmt.Errorf("has a depth that is not from 1 to %d", maxDepth)
	case r.Op == Flush:
		return nil
	case r.Offset < 0 || r.Length < 1 || r.Length > size-r.Offset:
		return errors.New("does not lie within the image")
	case r.payload() > maxPayload:
		return fmt.Errorf("is longer than %d bytes", maxPayload)
	}
	return nil
}

// bytes returns what the request carries.
func (r Request) bytes() (b result.Bytes) {
	switch r.Op {
	case Read:
		b.Read = r.Length
	case Write:
		b.Written = r.Length
	}
	return b
}

func (r Request) payload() int64 { return r.bytes().Read + r.bytes().Written }

// Bytes returns what the whole trace carries.
func (t Trace) Bytes() (total result.Bytes) {
	for _, r := range t {
		total = total.Plus(r.bytes())
	}
	return total
}

// MostInFlight estimates the bytes that a player has in flight at its worst.
func (t Trace) MostInFlight() (most int64) {
	for i, r := range t {
		b := t[max(0, i+1-r.Depth) : i+1].Bytes()
		most = max(most, b.Read+b.Written)
	}
	return most
}
