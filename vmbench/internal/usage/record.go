// Package usage records the use of processors, disks and networks over time.
package usage

import (
	"context"
	"math"
	"sync"
	"time"

	"github.com/kelpie/kelpie/vmbench/internal/result"
)

// maxReadings bounds a series. Past it, every other reading is dropped, and the
// next are taken half as often. The counters are totals, so no use goes uncounted.
const maxReadings = 240

// Counter is a total that only grows.
type Counter struct {
	Resource result.Resource
	Name     string
	Total    float64
	// Of, if set, is a total that this one is a part of. The series then has the
	// share in percent, in place of the growth in a second.
	Of float64
}

// Probe reads some counters, always the same and in the same order.
type Probe struct {
	Every time.Duration
	Read  func(context.Context) ([]Counter, error)
}

type reading struct {
	at       time.Time
	counters []Counter
}

// Record reads each probe, at its own pace, until stop is called. A reading that
// fails is left out. The series count their time from origin.
func Record(ctx context.Context, origin time.Time, probes ...Probe) (stop func() []result.Series) {
	done, found := make(chan struct{}), make([][]reading, len(probes))
	var watching sync.WaitGroup
	for i, p := range probes {
		watching.Go(func() { found[i] = p.watch(ctx, done) })
	}
	return func() []result.Series {
		close(done)
		watching.Wait()
		all := []result.Series{}
		for _, readings := range found {
			all = append(all, series(origin, readings)...)
		}
		return all
	}
}

func (p Probe) watch(ctx context.Context, done <-chan struct{}) (readings []reading) {
	for last := false; ; {
		if counters, err := p.Read(ctx); err == nil {
			readings = append(readings, reading{time.Now(), counters})
		}
		if last {
			return readings
		}
		if len(readings) > maxReadings {
			for i := range len(readings)/2 + 1 {
				readings[i] = readings[2*i]
			}
			readings, p.Every = readings[:len(readings)/2+1], 2*p.Every
		}
		select {
		case <-done:
			last = true
		case <-time.After(p.Every):
		}
	}
}

func series(origin time.Time, readings []reading) (all []result.Series) {
	if len(readings) < 2 {
		return nil
	}
	for i, c := range readings[0].counters {
		s := result.Series{Resource: c.Resource, Name: c.Name, Points: [][2]float64{}}
		for k, now := range readings[1:] {
			before := readings[k]
			per := now.at.Sub(before.at).Seconds()
			if now.counters[i].Of > 0 {
				per = (now.counters[i].Of - before.counters[i].Of) / 100
			}
			if per > 0 {
				growth := max(0, now.counters[i].Total-before.counters[i].Total)
				s.Points = append(s.Points, [2]float64{math.Round(now.at.Sub(origin).Seconds()*1000) / 1000, math.Round(growth / per)})
			}
		}
		all = append(all, s)
	}
	return all
}
