package nbd

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"
)

const (
	kib = 1 << 10
	mib = 1 << 20
)

// dirtyContext is a second meta context, in which everything has flag 7.
const dirtyContext = "x-test:dirty"

// op is a call to a memory device.
type op struct {
	name        string
	off, length int64
	flags       ZeroFlags
}

// memory is a Backend whose one export, "disk", is a sparse map of pages.
type memory struct {
	export  Export
	before  func(context.Context, op) error // Can hold or fail a call.
	extents []Extent                        // Replaces the true ones.

	mu     sync.Mutex
	pages  map[int64][]byte
	ops    []op
	peers  []Peer
	closes []bool
}

func newMemory(size int64) *memory {
	return &memory{export: Export{Size: size, Contexts: []string{dirtyContext}}, pages: map[int64][]byte{}}
}

// hold makes the calls that match wait until the returned function is called.
func (m *memory) hold(matches func(op) bool) (release func()) {
	released := make(chan struct{})
	m.before = func(ctx context.Context, o op) error {
		if !matches(o) {
			return nil
		}
		select {
		case <-released:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return func() { close(released) }
}

func named(name string) func(op) bool { return func(o op) bool { return o.name == name } }

// fail makes the calls of the given name return err.
func (m *memory) fail(name string, err error) {
	m.before = func(_ context.Context, o op) error {
		if o.name == name {
			return err
		}
		return nil
	}
}

// calls returns the calls that have begun, without those to the Backend.
func (m *memory) calls() []op {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(m.ops), func(o op) bool { return o.name == "open" || o.name == "list" })
}

func (m *memory) wantCalls(t *testing.T, want ...op) {
	t.Helper()
	if got := m.calls(); !slices.Equal(got, want) {
		t.Fatalf("the device got %v, want %v", got, want)
	}
}

func (m *memory) wantCloses(t *testing.T, clean ...bool) {
	t.Helper()
	m.mu.Lock()
	defer m.mu.Unlock()
	if !slices.Equal(m.closes, clean) {
		t.Fatalf("closes were clean: %v, want %v", m.closes, clean)
	}
}

func (m *memory) begin(ctx context.Context, o op) error {
	m.mu.Lock()
	m.ops = append(m.ops, o)
	m.mu.Unlock()
	if m.before == nil {
		return nil
	}
	return m.before(ctx, o)
}

// visit calls f for each piece of o's range that lies in one page.
func (m *memory) visit(ctx context.Context, o op, f func(page, start, n, done int64)) error {
	if o.off < 0 || o.length <= 0 || o.off+o.length > m.export.Size {
		panic(fmt.Sprintf("the server let %v through", o))
	}
	if err := m.begin(ctx, o); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for done := int64(0); done < o.length; {
		start := (o.off + done) % pageSize
		n := min(pageSize-start, o.length-done)
		f((o.off+done)/pageSize, start, n, done)
		done += n
	}
	return nil
}

func (m *memory) List(ctx context.Context, _ Peer) ([]string, error) {
	return []string{"disk"}, m.begin(ctx, op{name: "list"})
}

func (m *memory) Open(ctx context.Context, peer Peer, name string) (Device, error) {
	if name != "disk" && name != "alias" {
		return nil, fmt.Errorf("no disk %q: %w", name, ErrNotFound)
	}
	m.mu.Lock()
	m.peers = append(m.peers, peer)
	m.mu.Unlock()
	return m, m.begin(ctx, op{name: "open"})
}

func (m *memory) Export() Export { return m.export }

func (m *memory) Read(ctx context.Context, p []byte, off int64) error {
	mustBeAligned(p)
	return m.visit(ctx, op{name: "read", off: off, length: int64(len(p))}, func(page, start, n, done int64) {
		if data, ok := m.pages[page]; ok {
			copy(p[done:done+n], data[start:])
		} else {
			clear(p[done : done+n])
		}
	})
}

func (m *memory) Write(ctx context.Context, p []byte, off int64) error {
	mustBeAligned(p)
	return m.visit(ctx, op{name: "write", off: off, length: int64(len(p))}, func(page, start, n, done int64) {
		if m.pages[page] == nil {
			m.pages[page] = make([]byte, pageSize)
		}
		copy(m.pages[page][start:], p[done:done+n])
	})
}

func mustBeAligned(p []byte) {
	if address := fmt.Sprintf("%p", p); address[len(address)-3:] != "000" {
		panic("a buffer starts at " + address)
	}
}

func (m *memory) Zero(ctx context.Context, off, length int64, flags ZeroFlags) error {
	return m.visit(ctx, op{"zero", off, length, flags}, m.punch)
}

func (m *memory) Trim(ctx context.Context, off, length int64) error {
	return m.visit(ctx, op{name: "trim", off: off, length: length}, m.punch)
}

func (m *memory) punch(page, start, n, _ int64) {
	if n == pageSize {
		delete(m.pages, page)
	} else if data, ok := m.pages[page]; ok {
		clear(data[start : start+n])
	}
}

func (m *memory) Cache(ctx context.Context, off, length int64) error {
	return m.begin(ctx, op{name: "cache", off: off, length: length})
}

func (m *memory) Flush(ctx context.Context) error { return m.begin(ctx, op{name: "flush"}) }

func (m *memory) Extents(ctx context.Context, metaContext string, off, length int64) ([]Extent, error) {
	var extents []Extent
	err := m.visit(ctx, op{name: "extents", off: off, length: length}, func(page, _, n, _ int64) {
		e := Extent{Length: n}
		if metaContext == dirtyContext {
			e.Flags = 7
		} else if m.pages[page] == nil {
			e.Flags = StateHole | StateZero
		}
		extents = append(extents, e)
	})
	if m.extents != nil {
		return m.extents, err
	}
	return extents, err
}

func (m *memory) Close(clean bool) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.closes = append(m.closes, clean)
	return nil
}
