package throttle

import (
	"context"
	"math/rand/v2"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kelpie/kelpie/internal/meter"
)

const (
	kib = 1 << 10
	mib = 1 << 20
)

// load is what a client does: depth requests at a time, each after think.
type load struct {
	write   bool
	bytes   int64
	service time.Duration // How long a request takes the machine.
	uneven  bool          // That time is only a mean.
	depth   int
	think   time.Duration
	limits  Limits
}

var (
	smallReads = load{bytes: 4 * kib, service: 200 * time.Microsecond, depth: 4}
	bulkWrites = load{write: true, bytes: mib, service: 5 * time.Millisecond, depth: 8}
)

// machine serves requests in order of arrival, on the fake clock.
type machine struct {
	*testing.T
	ctx     context.Context
	running sync.WaitGroup
	cores   chan struct{}

	mu     sync.Mutex
	chance *rand.Rand
}

func simulate(t *testing.T, cores int, story func(*machine)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		m := &machine{T: t, ctx: ctx, cores: make(chan struct{}, cores), chance: rand.New(rand.NewPCG(1, 2))}
		defer m.running.Wait()
		defer cancel()
		story(m)
	})
}

// sleep reports whether the story is still going on.
func (m *machine) sleep(d time.Duration) bool {
	if d > 0 {
		select {
		case <-time.After(d):
		case <-m.ctx.Done():
		}
	}
	return m.ctx.Err() == nil
}

// connect runs a load on one connection, as an NBD server would.
func (m *machine) connect(v *Volume, gate *Gate, l load) {
	sent, admitted := make(chan struct{}, l.depth), make(chan struct{}, l.depth)
	m.running.Go(func() {
		defer close(admitted)
		for m.ctx.Err() == nil {
			select {
			case <-sent:
			case <-m.ctx.Done():
			}
			for wait := time.Duration(1); wait > 0 && m.ctx.Err() == nil; m.sleep(wait) {
				wait = gate.Pace(l.limits, l.write, l.bytes)
			}
			admitted <- struct{}{}
		}
	})
	for range l.depth {
		sent <- struct{}{}
		m.running.Go(func() {
			for range admitted {
				if m.serve(v, l); m.sleep(l.think) {
					sent <- struct{}{}
				}
			}
		})
	}
}

func (m *machine) serve(v *Volume, l load) {
	if l.uneven {
		m.mu.Lock()
		l.service = time.Duration(m.chance.ExpFloat64() * float64(l.service))
		m.mu.Unlock()
	}
	m.cores <- struct{}{}
	m.sleep(l.service)
	<-m.cores
	requests := &v.Meter.Read
	if l.write {
		requests = &v.Meter.Write
	}
	requests.Note(meter.Now(), int(l.bytes), nil)
}

// share runs each load on a volume of its own, under an arbiter.
func (m *machine) share(loads ...load) (volumes []*Volume) {
	for _, l := range loads {
		v := new(Volume)
		m.connect(v, v.Gate(false), l)
		volumes = append(volumes, v)
	}
	m.running.Go(func() {
		for arbiter := new(Arbiter); m.ctx.Err() == nil; {
			m.sleep(arbiter.Step(volumes))
		}
	})
	return volumes
}

func count(v *Volume) float64 { return float64(v.Meter.Read.Load().Count + v.Meter.Write.Load().Count) }

// rates returns each volume's requests a second over the next d.
func (m *machine) rates(d time.Duration, volumes ...*Volume) []float64 {
	rates := make([]float64, len(volumes))
	for i, v := range volumes {
		rates[i] = count(v)
	}
	time.Sleep(d)
	for i, v := range volumes {
		rates[i] = (count(v) - rates[i]) / d.Seconds()
	}
	return rates
}

func within(t testing.TB, what string, got, least, most float64) {
	t.Helper()
	if t.Logf("%s: %.4g", what, got); got < least || got > most {
		t.Errorf("%s is %.4g, not from %.4g to %.4g", what, got, least, most)
	}
}
