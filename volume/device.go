package volume

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/replica"
	"github.com/kelpie/kelpie/nbd"
)

// device is a volume that is open for one connection. It is an nbd.Device.
type device struct {
	session    *session
	replicas   *replica.Service
	connection connection
	size       int64
	used       atomic.Bool // It has had a request, so it was not opened only to ask about.
	closed     chan struct{}
}

func (d *device) Export() nbd.Export {
	return nbd.Export{Size: d.size, MultiConn: d.connection.multiple}
}

func (d *device) Read(ctx context.Context, p []byte, off int64) error {
	d.used.Store(true)
	return report(eachPiece(off, int64(len(p)), func(at piece) error { return d.read(ctx, at, at.of(p, off)) }))
}

func (d *device) read(ctx context.Context, at piece, p []byte) error {
	block, skip := at.off/ids.BlockSize, at.off%ids.BlockSize
	if skip == 0 && len(p)%ids.BlockSize == 0 {
		return at.blame(d.replicas.Read(ctx, d.session.volume, at.index, block, p))
	}
	whole := buffer.Get((skip + len(p) + ids.BlockSize - 1) / ids.BlockSize * ids.BlockSize)
	defer whole.Release()
	err := d.replicas.Read(ctx, d.session.volume, at.index, block, whole.Bytes)
	copy(p, whole.Bytes[skip:])
	return at.blame(err)
}

func (d *device) Write(ctx context.Context, p []byte, off int64) error {
	return d.change(ctx, off+int64(len(p)), func(w *replica.Writer) error {
		return eachPiece(off, int64(len(p)), func(at piece) error {
			return at.blame(w.Write(ctx, at.index, at.off, at.of(p, off)))
		})
	})
}

// Trim zeroes the range, so that what it reads as afterwards is certain.
func (d *device) Trim(ctx context.Context, off, length int64) error {
	return d.change(ctx, off+length, func(w *replica.Writer) error {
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
	return d.change(ctx, off+length, func(w *replica.Writer) error {
		return eachPiece(off, length, func(at piece) error {
			return at.blame(w.Write(ctx, at.index, at.off, zeros.Bytes[:at.length]))
		})
	})
}

// change runs f, which writes below end, as the volume's writer. If the generation
// ends first and the client still holds the volume, it runs f again in the next.
func (d *device) change(ctx context.Context, end int64, f func(*replica.Writer) error) error {
	d.used.Store(true)
	for {
		w, err := d.session.writer(ctx)
		if err != nil {
			return report(err)
		}
		if v := d.session.gateway.state().Volume(d.session.volume); v != nil && end > v.Size {
			return fmt.Errorf("%w: the volume was shrunk to %d bytes", nbd.ErrNoSpace, v.Size)
		}
		if err := f(w); !errors.Is(err, replica.ErrFenced) {
			return report(err)
		}
	}
}

// Flush has nothing to do: a write is durable before it is acknowledged.
func (d *device) Flush(context.Context) error { return nil }

// Cache reads the range, which leaves it in the page cache of the disks' hosts.
func (d *device) Cache(ctx context.Context, off, length int64) error {
	d.used.Store(true)
	return report(d.eachExisting(ctx, off, length, func(at piece) error {
		scratch := buffer.Get(at.length)
		defer scratch.Release()
		return d.read(ctx, at, scratch.Bytes)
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
