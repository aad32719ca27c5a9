package image

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"net"
	"os"
	"path/filepath"

	"github.com/kelpie/kelpie/internal/parallel"
	"github.com/kelpie/kelpie/nbd"
)

// statusSpan is how much of a disk one request for extents covers.
const statusSpan = 1 << 30

// opening is how QEMU's programs are to open an image.
type opening struct {
	format Format
	name   string
	dir    string   // What relative names in the image are relative to.
	file   *os.File // If set, name stands for this descriptor.
}

// alone opens the very file that was inspected, and forbids it a backing file. Its
// name never reaches QEMU, which would find options in it.
func (f file) alone(format Format) opening {
	driver := "file"
	if f.device {
		driver = "host_device"
	}
	// Descriptor 3 is for qemu-nbd's socket.
	name := fmt.Sprintf(`json:{"backing":null,"file":{"driver":%q,"filename":"/proc/self/fd/4"}}`, driver)
	return opening{format: format, name: name, file: f.File}
}

// byPath opens an image with all that it names. QEMU takes an absolute path as it is.
func byPath(path string, format Format) (opening, error) {
	path, err := filepath.Abs(path)
	return opening{format: format, name: path, dir: filepath.Dir(path)}, err
}

func (o opening) tool(ctx context.Context, program string, args ...string) *tool {
	t := newTool(ctx, program, append(args, "-f", o.format.driver(), o.name)...)
	t.Dir, t.ExtraFiles = o.dir, []*os.File{nil, o.file}
	return t
}

// served is an image that qemu-nbd serves to this process alone.
type served struct {
	*nbd.Client
	server *tool
}

func (o opening) serve(ctx context.Context, flags ...string) (*served, error) {
	listener, conn, err := privateSocket()
	if err != nil {
		return nil, err
	}
	server := o.tool(ctx, "qemu-nbd", flags...)
	server.ExtraFiles[0] = listener
	// It takes a socket only if told its own process id, which a shell can do.
	server.Args = append([]string{"qemu-nbd", "-c", `LISTEN_FDS=1 LISTEN_PID=$$ exec "$0" "$@"`, server.Path}, server.Args[1:]...)
	server.Path = "/bin/sh"
	err = server.start()
	if _ = listener.Close(); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	client, err := nbd.Connect(ctx, conn, "", nbd.ClientOptions{})
	if err != nil {
		if failure := server.wait(); failure != nil {
			return nil, failure
		}
		return nil, err
	}
	return &served{client, server}, nil
}

// close waits for qemu-nbd, which closes the image when its client has left.
func (s *served) close() error {
	_ = s.Close() // The server's status says more.
	return s.server.wait()
}

// privateSocket returns a listening socket that has a connection waiting, and no
// name by which anyone else could connect.
func privateSocket() (*os.File, net.Conn, error) {
	path, err := os.MkdirTemp("", "kelpie-")
	if err != nil {
		return nil, nil, noScratch(err)
	}
	defer os.RemoveAll(path)
	dir, err := os.Open(path)
	if err != nil {
		return nil, nil, err
	}
	defer dir.Close()
	// This fits in a socket's address, however long TMPDIR is.
	address := &net.UnixAddr{Net: "unix", Name: fmt.Sprintf("/proc/self/fd/%d/nbd", dir.Fd())}
	listener, err := net.ListenUnix("unix", address)
	if err != nil {
		return nil, nil, err
	}
	defer listener.Close()
	conn, err := net.DialUnix("unix", nil, address)
	if err != nil {
		return nil, nil, err
	}
	socket, err := listener.File()
	if err != nil {
		return nil, nil, errors.Join(err, conn.Close())
	}
	return socket, conn, nil
}

func (r *reader) readWithQEMU(ctx context.Context, f file, format Format) (int64, error) {
	if err := r.found(format); err != nil {
		return 0, err
	}
	r.Progress("checking", 0, 0)
	i, err := inspect(f, format)
	if err != nil {
		return 0, err
	}
	o, err := r.admit(ctx, i)
	if err != nil {
		return 0, err
	}
	s, err := o.serve(ctx, "--read-only")
	if err != nil {
		return 0, unreadable(format, err)
	}
	defer s.close() // Nothing was written, and each read was answered.
	size := s.Export().Size
	read := func(ctx context.Context, p []byte, off int64) error {
		return unreadable(format, s.Read(ctx, p, off))
	}
	return size, parallel.Read(ctx, s.data(ctx, i), read, r.useOf(size))
}

// data yields what the image does not know to be zeros.
func (s *served) data(ctx context.Context, i *inspection) iter.Seq2[parallel.Range, error] {
	return func(yield func(parallel.Range, error) bool) {
		for _, r := range i.stored {
			if !yield(r, nil) {
				return
			}
		}
		for off, size := int64(0), s.Export().Size; off < size && i.stored == nil; {
			extents, err := s.Extents(ctx, nbd.BaseAllocation, off, min(size-off, statusSpan))
			if err != nil {
				yield(parallel.Range{}, unreadable(i.format, err))
				return
			}
			for _, e := range extents {
				if e.Flags&nbd.StateZero == 0 && !yield(parallel.Range{Offset: off, Length: e.Length}, nil) {
					return
				}
				off += e.Length
			}
		}
	}
}

// unreadable explains QEMU's failure to open or read an image.
func unreadable(format Format, err error) error {
	switch {
	case errors.As(err, new(complaint)):
		return fmt.Errorf("it cannot be read as %s: %w\nIf it is damaged or cut short, fetch or copy it again.", format, err)
	case errors.As(err, new(nbd.Errno)), errors.Is(err, nbd.ErrDisconnect): // qemu-nbd hangs up on some bad reads.
		return damaged(format, "qemu-nbd could not read all of it")
	}
	return err
}
