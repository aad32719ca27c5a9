package nbd_test

import (
	"context"
	"fmt"
	"log"
	"net"
	"strings"

	"github.com/kelpie/kelpie/nbd"
)

// text is both a Backend and the Device of its one read-only export.
type text string

func (t text) List(context.Context, nbd.Peer) ([]string, error) { return []string{"motto"}, nil }

func (t text) Open(_ context.Context, _ nbd.Peer, name string) (nbd.Device, error) {
	if name != "motto" {
		return nil, nbd.ErrNotFound
	}
	return t, nil
}

func (t text) Export() nbd.Export { return nbd.Export{Size: int64(len(t)), ReadOnly: true} }

func (t text) Read(_ context.Context, p []byte, off int64) error {
	_, err := strings.NewReader(string(t)).ReadAt(p, off)
	return err
}

func (t text) Extents(_ context.Context, _ string, _, length int64) ([]nbd.Extent, error) {
	return []nbd.Extent{{Length: length}}, nil
}

func (text) Write(context.Context, []byte, int64) error              { return nbd.ErrPermission }
func (text) Zero(context.Context, int64, int64, nbd.ZeroFlags) error { return nbd.ErrPermission }
func (text) Trim(context.Context, int64, int64) error                { return nbd.ErrPermission }
func (text) Cache(context.Context, int64, int64) error               { return nil }
func (text) Flush(context.Context) error                             { return nil }
func (text) Close(bool) error                                        { return nil }

func Example() {
	ctx := context.Background()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(err)
	server := &nbd.Server{Backend: text("hello, block device")}
	go func() { check(server.Serve(listener)) }()

	conn, err := net.Dial("tcp", listener.Addr().String())
	check(err)
	client, err := nbd.Connect(ctx, conn, "motto", nbd.ClientOptions{})
	check(err)

	word := make([]byte, 5)
	check(client.Read(ctx, word, 7))
	fmt.Println(string(word))
	fmt.Println(client.Write(ctx, word, 0))

	check(client.Close())
	check(server.Shutdown(ctx))
	// Output:
	// block
	// the export is read-only: operation not permitted
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
