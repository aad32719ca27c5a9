package cluster_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/cluster"
	"github.com/kelpie/kelpie/nbd"
)

// BenchmarkThreeNodes is the whole path of a request, from an NBD client to three
// real disks. All of it is in this process, so one profile and one count of
// allocations cover it.
func BenchmarkThreeNodes(b *testing.B) {
	const size, kib, mib = 128 << 20, 1 << 10, 1 << 20
	client := openVolume(b, startNodes(b, 3), size)
	for off, data := int64(0), make([]byte, mib); off < size; off += mib {
		must(b, client.Write(b.Context(), randomize(data), off))
	}
	for _, kind := range []struct {
		name string
		do   func(context.Context, []byte, int64) error
	}{{"read", client.Read}, {"write", client.Write}} {
		for _, shape := range []struct{ size, depth int64 }{{4 * kib, 1}, {4 * kib, 16}, {mib, 8}} {
			b.Run(fmt.Sprintf("%s/%dKiB/depth%d", kind.name, shape.size/kib, shape.depth), func(b *testing.B) {
				data := randomize(make([]byte, shape.size*shape.depth))
				var sent atomic.Int64
				var workers sync.WaitGroup
				b.ReportAllocs()
				b.SetBytes(shape.size)
				b.ResetTimer()
				for i := range shape.depth {
					workers.Go(func() {
						for p := data[i*shape.size:][:shape.size]; sent.Add(1) <= int64(b.N); {
							if err := kind.do(b.Context(), p, rand.Int64N(size/shape.size)*shape.size); err != nil {
								b.Error(err)
								return
							}
						}
					})
				}
				workers.Wait()
			})
		}
	}
}

// startNodes runs a cluster until the benchmark ends, and returns its first node.
func startNodes(b *testing.B, count int) (first api.Client) {
	home, err := os.MkdirTemp("", "kelpie") // That of b.TempDir is too long for sockets.
	must(b, err)
	var serving sync.WaitGroup
	b.Cleanup(func() {
		serving.Wait()
		must(b, os.RemoveAll(home))
	})
	var token api.Token
	for i := range count {
		name := fmt.Sprint("n", i+1)
		node := api.Client{Dir: filepath.Join(home, name), Patience: time.Minute}
		serving.Go(func() {
			if err := cluster.Serve(b.Context(), cluster.Config{Dir: node.Dir, Name: name, Listen: "127.0.0.1:0"}); err != nil {
				b.Error(err)
			}
		})
		if i > 0 {
			_, err = api.JoinCluster.Call(b.Context(), node, api.JoinRequest{Token: token.Token})
		} else if _, err = api.InitCluster.Call(b.Context(), node, api.None{}); err == nil {
			first = node
			token, err = api.CreateToken.Call(b.Context(), node, api.TokenRequest{TTLSeconds: 600})
		}
		must(b, err)
	}
	_, err = first.AwaitRest(b.Context(), time.Minute, func(api.Status) {})
	must(b, err)
	return first
}

func openVolume(b *testing.B, node api.Client, size int64) *nbd.Client {
	_, err := api.CreateVolume.Call(b.Context(), node, api.NewVolume{Name: "a", SizeBytes: size, Scheme: api.Scheme{Copies: 3}})
	must(b, err)
	conn, err := net.Dial("unix", filepath.Join(node.Dir, "nbd.sock"))
	must(b, err)
	b.Cleanup(func() { _ = conn.Close() })
	client, err := nbd.Connect(b.Context(), conn, "a", nbd.ClientOptions{})
	must(b, err)
	return client
}

func randomize(p []byte) []byte {
	_, _ = rand.NewChaCha8([32]byte{}).Read(p) // It cannot fail.
	return p
}

func must(b *testing.B, err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}
