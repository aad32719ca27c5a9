package sim

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/poll"
	"github.com/kelpie/kelpie/internal/spelling"
	"github.com/kelpie/kelpie/nbd"
)

// reconnectPause is QEMU's first, after a handshake that was cut off.
const reconnectPause = time.Second

// Volume is one client's use of a volume or a snapshot, through one gateway. It
// keeps a model, and checks every read against it. Like QEMU, it connects again
// once its gateway has restarted, until it is let in or refused.
//
// The methods that return an error may be called concurrently, for ranges that do
// not overlap.
type Volume struct {
	// Name is NAME or NAME@SNAP.
	Name string
	// Model is shared with the clients that Via makes.
	Model *Model
	// Client is who the gateway takes this client for. It is like no other.
	Client catalog.Client
	// Stall is the longest that a Write or a Trim has taken.
	Stall time.Duration

	cluster *Cluster
	gateway *Node

	mu     sync.Mutex
	boot   *boot
	device nbd.Device
}

// Create makes a volume of three copies, or of as many as there are zones, and
// returns a client of it on n1.
func (c *Cluster) Create(name string, size int64) *Volume {
	c.Helper()
	return c.CreateCopies(name, size, min(3, c.State().Zones()))
}

// CreateCopies is Create with a number of copies.
func (c *Cluster) CreateCopies(name string, size int64, copies int) *Volume {
	c.Helper()
	return c.CreateWith(name, size, catalog.Scheme{Copies: copies})
}

// CreateWith is Create with any scheme, such as an erasure code.
func (c *Cluster) CreateWith(name string, size int64, scheme catalog.Scheme) *Volume {
	c.Helper()
	_, err := c.Admin().CreateVolume(c.Patiently(), api.NewVolume{Name: name, SizeBytes: size, Scheme: spelling.Of(scheme)})
	c.OK(err)
	return c.Open("n1", name, new(Model))
}

// Open returns a client of a volume or a snapshot that exists, and should hold
// what the model says. It connects when it is first used.
func (c *Cluster) Open(gateway, name string, model *Model) *Volume {
	id := fmt.Sprint("client ", c.clients.Add(1))
	return &Volume{
		Name: name, Model: model, Client: catalog.Client{ID: catalog.ClientID(id), Name: id},
		cluster: c, gateway: c.Node(gateway),
	}
}

// Via returns another client of the same volume. Close a writer before the next
// one writes, unless the story is about their quarrel.
func (v *Volume) Via(gateway string) *Volume { return v.cluster.Open(gateway, v.Name, v.Model) }

// Write writes, and ends the test if that fails.
func (v *Volume) Write(off int64, p []byte) {
	v.cluster.Helper()
	defer v.timed(time.Now())
	v.cluster.OK(v.TryWrite(v.cluster.Patiently(), off, p))
}

// Trim trims, and ends the test if that fails.
func (v *Volume) Trim(off, length int64) {
	v.cluster.Helper()
	defer v.timed(time.Now())
	v.cluster.OK(v.TryTrim(v.cluster.Patiently(), off, length))
}

func (v *Volume) timed(began time.Time) { v.Stall = max(v.Stall, time.Since(began)) }

// Read reads, and ends the test if that fails or the model disagrees.
func (v *Volume) Read(off, length int64) []byte {
	v.cluster.Helper()
	p, err := v.TryRead(v.cluster.Patiently(), off, length)
	v.cluster.OK(err)
	return p
}

// TryWrite writes. After an error the model takes each sector for old or new.
func (v *Volume) TryWrite(ctx context.Context, off int64, p []byte) error {
	aligned := buffer.Get(len(p))
	defer aligned.Release()
	copy(aligned.Bytes, p)
	err := v.Do(ctx, func(ctx context.Context, d nbd.Device) error { return d.Write(ctx, aligned.Bytes, off) })
	v.Model.change(off, int64(len(p)), p, err == nil)
	return err
}

// TryTrim trims. After an error the model takes each sector for old or new.
func (v *Volume) TryTrim(ctx context.Context, off, length int64) error {
	err := v.Do(ctx, func(ctx context.Context, d nbd.Device) error { return d.Trim(ctx, off, length) })
	v.Model.change(off, length, nil, err == nil)
	return err
}

// TryRead reads. The read may fail, but wrong bytes fail the test.
func (v *Volume) TryRead(ctx context.Context, off, length int64) ([]byte, error) {
	p := buffer.Get(int(length)).Bytes
	if err := v.Do(ctx, func(ctx context.Context, d nbd.Device) error { return d.Read(ctx, p, off) }); err != nil {
		return nil, err
	}
	if err := v.Model.Check(off, p); err != nil {
		v.cluster.Helper()
		v.cluster.Errorf("%s, read through %s: %v", v.Name, v.gateway.Name, err)
	}
	return p, nil
}

// Do makes any call to the device, and leaves the model to the caller.
func (v *Volume) Do(ctx context.Context, call func(context.Context, nbd.Device) error) error {
	b := v.gateway.boot.Load()
	return b.serve(ctx, func(ctx context.Context) error {
		device, err := v.connect(ctx, b)
		if err != nil {
			return err
		}
		return call(ctx, device)
	})
}

func (v *Volume) connect(ctx context.Context, b *boot) (nbd.Device, error) {
	if device := v.keep(b, nil); device != nil {
		return device, nil
	}
	parts := v.gateway.Parts()
	if parts == nil || v.gateway.boot.Load() != b {
		return nil, ErrDown
	}
	device, err := parts.Gateway.Attach(ctx, v.Name, v.Client)
	for errors.Is(err, nbd.ErrDisconnect) && poll.Sleep(ctx, reconnectPause) {
		device, err = parts.Gateway.Attach(ctx, v.Name, v.Client)
	}
	if err != nil {
		return nil, err
	}
	kept := v.keep(b, device)
	if kept != device {
		_ = device.Close(true) // Another call was quicker. Closing cannot fail.
	}
	return kept, nil
}

// keep returns the client's connection to b, which is offer if it had none.
func (v *Volume) keep(b *boot, offer nbd.Device) nbd.Device {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.boot != b || v.device == nil {
		v.boot, v.device = b, offer
	}
	return v.device
}

// Close disconnects with a goodbye. The client may be used again.
func (v *Volume) Close() { v.disconnect(true) }

// Break disconnects as a broken connection does.
func (v *Volume) Break() { v.disconnect(false) }

func (v *Volume) disconnect(clean bool) {
	v.mu.Lock()
	b, device := v.boot, v.device
	v.device = nil
	v.mu.Unlock()
	if device != nil && b.alive() {
		_ = device.Close(clean) // It cannot fail.
	}
}
