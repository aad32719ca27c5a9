package meter

import (
	"io"
	"testing"
	"testing/synctest"
	"time"
)

func TestEachRequestIsInTheFirstBucketThatHoldsIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for took, bucket := range map[time.Duration]int{0: 0, Bound(0): 0, Bound(0) + 1: 1, Bound(7): 7, Bound(7) + 1: 8, time.Hour: Buckets - 1} {
			var r Requests
			began := Now()
			time.Sleep(took)
			r.Note(began, 512, nil)
			r.Note(began, 512, io.ErrShortWrite)
			if got := r.Load(); got.Buckets[bucket] != 2 || got.Count != 2 || got.Bytes != 512 || got.Errors != 1 || got.Time != 2*max(took, 1) {
				t.Errorf("after %v: %+v", took, got)
			}
		}
	})
}
