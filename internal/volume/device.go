package volume

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/meter"
	"github.com/kelpie/kelpie/internal/replica"
	"github.com/kelpie/kelpie/nbd"
)

// zerosAtOnce is the step in which allocated zeros are written. One request may ask for
// gigabytes of them, and is not stalled for as long as each step ends in time.
const zerosAtOnce = 32 * ids.ObjectSize

// device is a volume or a snapshot that is open for one connection. It is an nbd.Device.
type device struct {
	reader
	session    *session
	connection connection
	traffic    *traffic
	opened     *catalog.Volume // As it was then.
	used       atomic.Bool     // It has had a request, so it was not opened only to ask about.
	visitor    *visitor        // Nil unless the connection is part of a visit.
	closed     chan struct{}
	pacing     pacing
}

func (d *device) Export() nbd.Export {
	e := nbd.Export{Size: d.opened.Size, MultiConn: d.connection.multiple, Contexts: d.contexts()}
	if snap := d.opened.Snapshot(d.ref.Layer); snap != nil {
		e.Size, e.ReadOnly, e.MultiConn = snap.Size, true, true
	}
	return e
}

func (d *device) Read(ctx context.Context, p []byte, off int64) error {
	d.used.Store(true)
	began := meter.Now()
	watch := d.traffic.waits.start(began)
	err := report(d.read(ctx, p, off))
	watch.stop()
	note(ctx, &d.traffic.Meter.Read, began, len(p), err)
	return err
}

func (d *device) Write(ctx context.Context, p []byte, off int64) error {
	began := meter.Now()
	err := d.change(ctx, began, off+int64(len(p)), func(w *replica.Writer) error {
		if at, ok := onlyPiece(off, len(p)); ok {
			return at.blame(w.Write(ctx, at.index, at.off, p))
		}
		return eachPiece(off, int64(len(p)), func(at piece) error {
			return at.blame(w.Write(ctx, at.index, at.off, at.of(p, off)))
		})
	})
	note(ctx, &d.traffic.Meter.Write, began, len(p), err)
	return err
}

// Trim zeroes the range, so that what it reads as afterwards is certain.
func (d *device) Trim(ctx context.Context, off, length int64) error {
	return d.change(ctx, meter.Now(), off+length, func(w *replica.Writer) error {
		return d.eachExisting(ctx, off, length, func(at piece) error {
			return at.blame(w.Zero(ctx, at.index, at.off, at.length))
		})
	})
}

func (d *device) Zero(ctx context.Context, off, length int64, flags nbd.ZeroFlags) error {
	switch {
	case flags&nbd.NoHole == 0:
		return d.Trim(ctx, off, length)
	case flags&nbd.Fast != 0:
		return fmt.Errorf("%w: zeros that stay allocated are written like data", nbd.ErrNotSupported)
	}
	zeros := buffer.Get(int(min(length, ids.ObjectSize)))
	defer zeros.Release()
	clear(zeros.Bytes)
	began := meter.Now()
	var err error
	for from, end := off, off+length; from < end && err == nil; from += zerosAtOnce {
		err = d.change(ctx, meter.Now(), end, func(w *replica.Writer) error {
			return eachPiece(from, min(zerosAtOnce, end-from), func(at piece) error {
				return at.blame(w.Write(ctx, at.index, at.off, zeros.Bytes[:at.length]))
			})
		})
	}
	note(ctx, &d.traffic.Meter.Write, began, int(length), err)
	return err
}

// change runs f, which writes below end, as the volume's writer. If the generation
// ends first and the client still holds the volume, it runs f again in the next.
func (d *device) change(ctx context.Context, began meter.Instant, end int64, f func(*replica.Writer) error) error {
	d.used.Store(true)
	if d.ref.Layer != 0 {
		return fmt.Errorf("%w: a snapshot cannot be written", nbd.ErrPermission)
	}
	if d.pacing.overtaken.Load() {
		return errOvertaken
	}
	watch := d.traffic.waits.start(began)
	defer watch.stop()
	for {
		w, err := d.session.timedWriter(ctx, &watch)
		if err != nil {
			return report(err)
		}
		if err := d.checkWritable(end); err != nil {
			return err
		}
		if err := f(w); !errors.Is(err, replica.ErrFenced) {
			return report(err)
		}
	}
}

// checkWritable looks at what may have become of the volume before the client took it.
func (d *device) checkWritable(end int64) error {
	switch v := d.session.gateway.state().Volume(d.ref.Volume); {
	case v == nil:
		return report(replica.ErrDeleted)
	case v.Reset != d.opened.Reset:
		// What the client has read, or has loaded so far, is gone.
		return fmt.Errorf("%w: the volume was rolled back or restored while this client had it open", nbd.ErrPermission)
	case end > v.Size:
		return fmt.Errorf("%w: the volume was shrunk to %d bytes", nbd.ErrNoSpace, v.Size)
	}
	return nil
}

// Flush has nothing to do: a write is durable before it is acknowledged.
func (d *device) Flush(context.Context) error {
	d.used.Store(true)
	return nil
}

// Cache reads the range, which leaves it in the page cache of the disks' hosts.
func (d *device) Cache(ctx context.Context, off, length int64) error {
	d.used.Store(true)
	watch := d.traffic.waits.start(meter.Now())
	defer watch.stop()
	return report(d.eachExisting(ctx, off, length, func(at piece) error {
		scratch := buffer.Get(at.length)
		defer scratch.Release()
		return d.readPiece(ctx, at, scratch.Bytes)
	}))
}

// report turns an error into what an NBD client should get.
func report(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, replica.ErrNoSpace):
		return fmt.Errorf("%w: %w", nbd.ErrNoSpace, err)
	case errors.Is(err, replica.ErrDamaged), errors.Is(err, replica.ErrDeleted):
		return fmt.Errorf("%w: %w", nbd.ErrIO, err)
	}
	if _, chosen := errors.AsType[nbd.Errno](err); chosen {
		return err
	}
	// QEMU never retries an error, but it does reconnect.
	return fmt.Errorf("%w: %w", nbd.ErrDisconnect, err)
}

// Of returns the volume behind a device that a Gateway has opened.
func Of(d nbd.Device) ids.Volume { return d.(*device).ref.Volume }
