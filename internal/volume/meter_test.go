package volume

import (
	"testing"

	"github.com/kelpie/kelpie/internal/ids"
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
