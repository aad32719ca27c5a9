package erasure_test

import (
	"crypto/rand"
	"fmt"
	"testing"

	"github.com/kelpie/kelpie/internal/erasure"
)

// BenchmarkCode works on one stripe of a 4+2 code, and on a whole object.
func BenchmarkCode(b *testing.B) {
	const k, m = 4, 2
	code := erasure.For(k, m, false)
	for _, size := range []int{4 << 10, 1 << 20} {
		shards := make([][]byte, k+m)
		for i := range shards {
			shards[i] = make([]byte, size)
			_, _ = rand.Read(shards[i]) // It cannot fail.
		}
		run := func(name string, work func() error) {
			b.Run(fmt.Sprintf("%s/%dKiB", name, k*size>>10), func(b *testing.B) {
				b.ReportAllocs()
				b.SetBytes(int64(k * size))
				for b.Loop() {
					if err := work(); err != nil {
						b.Fatal(err)
					}
				}
			})
		}
		run("encode", func() error { return code.Encode(shards) })
		run("decode", func() error {
			shards[0] = nil
			return code.Decode(shards, erasure.Shards(0).With(0))
		})
	}
}
