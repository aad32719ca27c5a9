package logqueue

import (
	"io"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

// stuckLog takes nothing until it is released.
type stuckLog struct {
	released chan struct{}
	err      error
	lines    []string
}

func (l *stuckLog) Write(p []byte) (int, error) {
	<-l.released
	if l.err != nil {
		return 0, l.err
	}
	_, line, _ := strings.Cut(strings.TrimSpace(string(p)), " msg=")
	l.lines = append(l.lines, line)
	return len(p), nil
}

func newStuckQueue() (*Queue, *stuckLog) {
	out := &stuckLog{released: make(chan struct{})}
	return New(slog.NewTextHandler(out, nil)), out
}

func TestF30AFullQueueDropsLinesAndSaysHowMany(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q, out := newStuckQueue()
		log, began := q.Logger().With("node", "n1"), time.Now()
		log.Info("first")
		synctest.Wait()
		for i := range capacity + 7 {
			log.Info("more", "i", i)
		}
		if state := q.State(); state.Dropped != 7 || !state.WritingSince.Equal(began) {
			t.Errorf("while the log is stuck, the state is %+v", state)
		}

		close(out.released)
		synctest.Wait()
		log.Info("last")
		q.Close(time.Second)
		got := strings.Join(out.lines[capacity:], "\n")
		want := "more node=n1 i=4095\n" + `"dropped log lines, because the log did not take them" lines=7` + "\nlast node=n1"
		if got != want || q.State() != (State{}) {
			t.Errorf("the state is %+v, and the log ends with:\n%s", q.State(), got)
		}
	})
}

func TestF30CloseGivesUpOnAStuckLog(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q, out := newStuckQueue()
		defer close(out.released)
		q.Logger().Info("stopping")
		began := time.Now()
		q.Close(time.Second)
		if took := time.Since(began); took != time.Second {
			t.Errorf("Close took %v", took)
		}
	})
}

func TestLinesThatFailAreCountedAsDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q, out := newStuckQueue()
		out.err = io.ErrShortWrite
		close(out.released)
		q.Logger().Info("lost")
		synctest.Wait()
		if state := q.State(); state.Err == nil {
			t.Errorf("after a failed write, the state is %+v", state)
		}
		out.err = nil
		q.Logger().Info("kept")
		q.Close(time.Second)
		if len(out.lines) != 2 || !strings.HasSuffix(out.lines[1], "lines=1") || q.State() != (State{}) {
			t.Errorf("the state is %+v, and the log has %q", q.State(), out.lines)
		}
	})
}

func TestALineShowsItsValuesAsTheyWere(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q, out := newStuckQueue()
		q.Logger().Info("first")
		disks := []int{1, 2}
		q.Logger().Info("ejected", "disks", disks, slog.Group("old", "disks", disks), "error", io.EOF)
		disks[0] = 9
		close(out.released)
		q.Close(time.Second)
		if want := `ejected disks="[1 2]" old.disks="[1 2]" error=EOF`; out.lines[1] != want {
			t.Errorf("the line is %s", out.lines[1])
		}
	})
}
