package trace

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kelpie/kelpie/nbd"
	"github.com/kelpie/kelpie/vmbench/internal/result"
)

// slowDisk takes a second over each request, and fails those at badOffset.
type slowDisk struct{}

const badOffset = 666

func (slowDisk) Trim(_ context.Context, off, _ int64) error {
	if time.Sleep(time.Second); off == badOffset {
		return nbd.ErrIO
	}
	return nil
}

func (d slowDisk) Read(ctx context.Context, _ []byte, off int64) error  { return d.Trim(ctx, off, 0) }
func (d slowDisk) Write(ctx context.Context, _ []byte, off int64) error { return d.Trim(ctx, off, 0) }
func (d slowDisk) Flush(ctx context.Context) error                      { return d.Trim(ctx, 0, 0) }
func (d slowDisk) Zero(ctx context.Context, off, _ int64, _ nbd.ZeroFlags) error {
	return d.Trim(ctx, off, 0)
}

// boot has five steps, as three of its requests go together.
var boot = Trace{{Read, 0, 512, 1}, {Read, 512, 100, 1}, {Read, 512, 100, 2}, {Write, 4096, 7, 3}, {Flush, 0, 0, 1}, {Zero, 0, 9, 1}, {Trim, 0, 9, 1}}

func TestPlayingWaitsOnlyWhereTheGuestDid(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began, recorder := time.Now(), &Recorder{Disk: slowDisk{}}
		done, err := NewPlayer(boot).Play(t.Context(), tap{recorder})
		if took := time.Since(began); err != nil || took != 5*time.Second || done != (result.Bytes{Read: 712, Written: 7}) {
			t.Errorf("it carried %+v in %v: %v", done, took, err)
		}
		again := recorder.Trace()
		sameDepth := func(a, b Request) bool { return a.Depth == b.Depth }
		if !slices.EqualFunc(again, boot, sameDepth) || again.Bytes() != done || !slices.Equal(again[4:], boot[4:]) {
			t.Errorf("it was recorded as %v", again)
		}
	})
}

func TestPlayingStopsAtAnError(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		done, err := NewPlayer(Trace{{Read, badOffset, 1, 1}, {Read, 0, 2, 2}, {Read, 0, 4, 1}}).Play(t.Context(), slowDisk{})
		if !errors.Is(err, nbd.ErrIO) || done.Read != 2 {
			t.Errorf("it carried %+v: %v", done, err)
		}
	})
}

func TestLoadTakesWhatWasSavedAndNothingThatCannotBePlayed(t *testing.T) {
	load := func(text string) (Trace, error) {
		path := filepath.Join(t.TempDir(), "trace.json")
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		return Load(path, 1<<30)
	}
	var saved bytes.Buffer
	if err := boot.Save(&saved); err != nil {
		t.Fatal(err)
	}
	if got, err := load(saved.String()); err != nil || !slices.Equal(got, boot) {
		t.Errorf("it loaded %v: %v", got, err)
	}
	for _, damage := range [][3]string{
		{`"version":1`, `"version":2`, "has version 2"},
		{`"requests"`, `"fleets"`, "lacks"},
		{`"read"`, `"erase"`, `request 1 has the unknown op "erase"`},
		{`"depth":2`, `"depth":129`, "request 3 has a depth"},
		{`"depth":1`, `"depth":0`, "request 1 has a depth"},
		{`"offset":0`, `"offset":-1`, "within the image"},
		{`"offset":0`, `"offset":9223372036854775807`, "within the image"},
		{`"length":512`, `"length":33554433`, "longer than"},
		{`]}`, ``, "unexpected end"},
	} {
		if _, err := load(strings.Replace(saved.String(), damage[0], damage[1], 1)); err == nil || !strings.Contains(err.Error(), damage[2]) {
			t.Errorf("with %s: %v", damage[1], err)
		}
	}
}
