package speed

import (
	"context"
	"errors"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/disk"
	"github.com/kelpie/kelpie/internal/disk/fakedisk"
)

const mib, gib = 1 << 20, 1 << 30

func TestFiguresFollowFromLatencyAndDepth(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const size = 16 * mib
		taking := func(latency time.Duration) Request {
			return func(_ context.Context, p []byte, off int64) error {
				if off < 0 || off+int64(len(p)) > size || off%int64(len(p)) != 0 || !buffer.Aligned(p) {
					t.Errorf("a request for %d bytes at %d", len(p), off)
				}
				time.Sleep(latency)
				return nil
			}
		}
		got, err := Target{size, taking(time.Millisecond), taking(10 * time.Millisecond)}.Measure(t.Context(), 100*time.Millisecond)
		want := api.Speed{
			FillBytesPerSecond: 800 * mib, SeqReadBytesPerSecond: 8000 * mib,
			Read1IOPS: 1000, Read16IOPS: 16_000, Commit1IOPS: 100, Write16IOPS: 1600,
		}
		if got != want || err != nil {
			t.Errorf("got %+v and %v, want %+v", got, err, want)
		}
	})
}

func TestOneFailedRequestEndsTheMeasurement(t *testing.T) {
	var requests atomic.Int64
	flaky := func(context.Context, []byte, int64) error {
		if requests.Add(1) == 100 {
			return syscall.EIO
		}
		return nil
	}
	if _, err := (Target{mib, flaky, flaky}).Measure(t.Context(), time.Hour); !errors.Is(err, syscall.EIO) {
		t.Errorf("got %v", err)
	}
}

func TestDiskKeepsNoFileHoweverTheMeasurementEnds(t *testing.T) {
	for name, ending := range map[string]struct {
		cause func(d *fakedisk.Disk, cancel func())
		want  error
	}{
		"in time":   {func(*fakedisk.Disk, func()) {}, nil},
		"cancelled": {func(_ *fakedisk.Disk, cancel func()) { cancel() }, context.Canceled},
		"killed":    {func(d *fakedisk.Disk, _ func()) { d.Kill() }, fakedisk.ErrOff},
	} {
		synctest.Test(t, func(t *testing.T) {
			d := fakedisk.New(1)
			if err := d.FS().MkdirAll("/d"); err != nil {
				t.Fatal(err)
			}
			d.SetLatency(10 * time.Millisecond)
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			time.AfterFunc(150*time.Millisecond, func() { ending.cause(d, cancel) })
			if _, err := OfDisk(ctx, d.FS(), "/d", mib, 50*time.Millisecond); !errors.Is(err, ending.want) {
				t.Errorf("%s: got %v, want %v", name, err, ending.want)
			}
			if names, err := d.FS().ReadDir("/d"); len(names) > 0 || err != nil {
				t.Errorf("%s: the directory has %q (%v)", name, names, err)
			}
		})
	}
}

func TestScratchVolumeLeavesRoomForGuests(t *testing.T) {
	vast := disk.Space{Size: 1000 * gib, Free: 1000 * gib}
	for _, c := range []struct {
		Room
		want int64
	}{
		{Room{disk.Space{Size: gib, Free: gib}, vast}, 960 * mib},
		{Room{disk.Space{Size: gib, Free: 32 * mib}, vast}, 0},
		{Room{disk.Space{Size: 16 * mib, Free: 16 * mib}, vast}, 8 * mib},
		{Room{vast, disk.Space{Size: 1000 * gib, Free: 5 * gib}}, gib},
		{Room{vast, disk.Space{Size: 1000 * gib, Free: gib}}, 0},
	} {
		if got := c.Fits(3); got != c.want {
			t.Errorf("%+v fits %d, want %d", c.Room, got, c.want)
		}
	}
}
