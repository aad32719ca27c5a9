package steward

import (
	"testing"
	"time"
)

func TestDiskCrawlsOnlyIfItIsSlowForLongAndNotBusy(t *testing.T) {
	const slow, quick = 400 * time.Millisecond, time.Millisecond
	for name, story := range map[string]struct {
		write func(round int) (took time.Duration, bytes int64)
		want  bool
	}{
		"always slow":     {func(int) (time.Duration, int64) { return slow, 4096 }, true},
		"a spinning disk": {func(int) (time.Duration, int64) { return 30 * time.Millisecond, 4096 }, false},
		"being filled":    {func(int) (time.Duration, int64) { return slow, busyBytes }, false},
		"slow in spells": {func(round int) (time.Duration, int64) {
			if round%crawlRounds == 0 {
				return quick, 4096
			}
			return slow, 4096
		}, false},
	} {
		s, now := newSpeeds(), time.Now()
		var own, other writes
		ever := false
		for i := range 5 * crawlRounds {
			took, bytes := story.write(i)
			own = writes{own.Count + 1, own.Bytes + bytes, own.Took + took}
			other = writes{other.Count + 1, other.Bytes + 4096, other.Took + quick}
			now = now.Add(round)
			s.note(1, own, now)
			s.note(2, other, now)
			_, crawls := s.crawler(1, now)
			ever = ever || crawls
		}
		if ever != story.want {
			t.Errorf("%s: it crawls: %v", name, ever)
		}
	}
}
