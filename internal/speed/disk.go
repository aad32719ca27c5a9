package speed

import (
	"context"
	"crypto/rand"
	"path/filepath"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/disk"
)

// OfDisk measures the device under dir, with a file of size bytes. The file loses
// its name while it is still empty, so that not even a crash leaves its space taken.
func OfDisk(ctx context.Context, fs disk.FS, dir string, size int64, length time.Duration) (api.Speed, error) {
	path := filepath.Join(dir, "bench."+rand.Text())
	f, err := fs.Open(path, disk.Create|disk.Direct|disk.Synced)
	if err != nil {
		return api.Speed{}, err
	}
	defer f.Close()
	if err := fs.Remove(path); err != nil {
		return api.Speed{}, err
	}
	// Writes that extend a file would take turns.
	if err := f.Truncate(size); err != nil {
		return api.Speed{}, err
	}
	at := func(transfer func([]byte, int64) (int, error)) Request {
		return func(_ context.Context, p []byte, off int64) error {
			_, err := transfer(p, off)
			return err
		}
	}
	return Target{size, at(f.ReadAt), at(f.WriteAt)}.Measure(ctx, length)
}
