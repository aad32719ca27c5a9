package image

import (
	"compress/bzip2"
	"context"
	"errors"
	"io"
	"sync"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
)

// maxZstdWindow is the most that the zstd program writes, with --long=31.
const maxZstdWindow = 2 << 30

// unpacker reads what a compressed input holds, and explains its failures.
type unpacker struct {
	format Format
	packed watched
	plain  io.Reader
	// err is returned for good, since package bufio reports an error only once.
	err error
	// close may be called only when the context has ended.
	close func()
}

// watched remembers a failure of the input, which is no damage to this layer.
type watched struct {
	io.Reader
	err error
}

func (w *watched) Read(p []byte) (int, error) {
	n, err := w.Reader.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		w.err = err
	}
	return n, err
}

func unpack(ctx context.Context, packed io.Reader, format Format) (*unpacker, error) {
	u := &unpacker{format: format, packed: watched{Reader: packed}, close: func() {}}
	var err error
	switch format {
	case gzipped:
		u.plain, err = gzip.NewReader(&u.packed)
	case bzipped:
		u.plain = bzip2.NewReader(&u.packed)
	case zstded:
		u.plain, err = zstd.NewReader(&u.packed, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxZstdWindow))
	default:
		return u, u.startXZ(ctx)
	}
	if err != nil {
		return nil, u.explain(err)
	}
	return u, nil
}

// startXZ uses the xz program, which is several times as fast as any Go library.
func (u *unpacker) startXZ(ctx context.Context) error {
	xz := newTool(ctx, "xz", "--decompress", "--stdout", "--format=xz", "--threads=0")
	xz.Stdin = &u.packed
	out, err := xz.StdoutPipe()
	if err != nil {
		return err
	}
	if err := xz.start(); err != nil {
		return err
	}
	wait := sync.OnceValue(xz.wait)
	u.plain, u.close = io.MultiReader(out, ending(wait)), func() { _ = wait() }
	return nil
}

// ending is an empty reader, unless its function fails.
type ending func() error

func (e ending) Read([]byte) (int, error) {
	if err := e(); err != nil {
		return 0, err
	}
	return 0, io.EOF
}

func (u *unpacker) Read(p []byte) (n int, err error) {
	if u.err == nil {
		if n, u.err = u.plain.Read(p); u.err != nil && !errors.Is(u.err, io.EOF) {
			u.err = u.explain(u.err)
		}
	}
	return n, u.err
}

func (u *unpacker) explain(err error) error {
	switch {
	case u.packed.err != nil:
		return u.packed.err
	case errors.Is(err, io.ErrUnexpectedEOF):
		return cutShort(u.format, "its end is missing")
	case errors.As(err, new(complaint)) || u.format != xzipped:
		return damaged(u.format, err)
	default:
		return err
	}
}
