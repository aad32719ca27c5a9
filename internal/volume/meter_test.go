package volume

import (
	"context"
	"io"
	"testing"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/meter"
)

func TestOnlyTheLatestClosedVolumesAreRemembered(t *testing.T) {
	l := newLedger()
	l.close(l.open(0))
	inUse := l.open(0)
	for id := ids.Volume(1); id <= maxLingering+1; id++ {
		l.close(l.open(id))
	}
	if len(l.volumes) != maxLingering+1 || l.volumes[0] != inUse || l.volumes[1] != nil || len(l.opened()) != 1 {
		t.Errorf("%d volumes are remembered, and %d open", len(l.volumes), len(l.opened()))
	}
}

func TestRequestOfAClientThatLeftIsNoError(t *testing.T) {
	var r meter.Requests
	ctx, leave := context.WithCancel(t.Context())
	note(ctx, &r, meter.Now(), 512, io.EOF)
	leave()
	note(ctx, &r, meter.Now(), 512, io.EOF)
	note(ctx, &r, meter.Now(), 512, nil)
	if got := r.Load(); got.Count != 2 || got.Errors != 1 || got.Bytes != 512 {
		t.Errorf("got %+v", got)
	}
}
