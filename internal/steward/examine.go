package steward

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/poll"
	"github.com/kelpie/kelpie/internal/wire"
)

const (
	// probeLimit is how long a disk may take over a ping. With the wait that
	// raised the suspicion, a lease and a commit, it must fit in 2 s.
	probeLimit = 300 * time.Millisecond
	// patientLimit applies where a slow disk is better than none.
	patientLimit = 2 * time.Second
	// answerMargin is added for the answer to travel.
	answerMargin = 100 * time.Millisecond
	// patienceSteps is into how many sleeps a limit is cut: see patiently.
	patienceSteps = 4
)

// faultUnwilling begins the fault of a disk that has not failed, and still holds its data:
// it is full, or is not yet admitted.
const faultUnwilling = "it takes no writes: "

var errTooLate = errors.New("the time is up")

// check is the leader's question to a node.
type check struct {
	// Disks are those that the catalog has on the node.
	Disks []ids.Disk `json:",omitempty"`
	// Ping names those of them to try with a real write.
	Ping []ids.Disk `json:",omitempty"`
	// Epoch is one for the node to catch up with before it answers.
	Epoch ids.Epoch `json:",omitempty"`
	// Limit is how long it may wait for that, and for the pings.
	Limit time.Duration `json:",omitempty"`
	// Strain is what the leader has measured: see strain.
	Strain time.Duration `json:",omitempty"`
}

// report is a node's answer.
type report struct {
	// Run changes when the node is restarted.
	Run    uint64
	Epoch  ids.Epoch
	Faults map[ids.Disk]string `json:",omitempty"`
	Writes map[ids.Disk]writes `json:",omitempty"`
	// Sluggish are the disks whose ping passed, and took crawlFloor or more.
	Sluggish []ids.Disk `json:",omitempty"`
}

// ask returns a node's report, or nil if there was none in time.
func ask(ctx context.Context, e *wire.Endpoint, node ids.Node, c check, limit time.Duration) *report {
	ctx, cancel := patiently(ctx, limit)
	defer cancel()
	r, err := wire.CallJSON[check, report](ctx, e, node, opCheck, c)
	if err != nil {
		return nil
	}
	return &r
}

// check is ask, and takes note of how long an answer took that needed no disk.
func (l leader) check(ctx context.Context, node ids.Node, c check, limit time.Duration) *report {
	began := time.Now()
	c.Strain = l.strain.measured(began)
	r := ask(ctx, l.Endpoint, node, c, limit)
	if r != nil && len(c.Ping) == 0 && !l.Catalog.State().Nodes[node].Down {
		l.strain.note(node, time.Since(began), time.Now())
	}
	return r
}

// marginFor returns the time to add to a check's limit, for the answer to travel.
func marginFor(limit time.Duration) time.Duration { return max(answerMargin, limit/4) }

// patiently is context.WithTimeout for judging others. It counts short sleeps,
// so that time in which this node was frozen or starved is not held against them.
func patiently(ctx context.Context, limit time.Duration) (context.Context, func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	var clock sync.WaitGroup
	clock.Go(func() {
		step := limit / patienceSteps
		for left := patienceSteps; left > 0; {
			began := time.Now()
			if !poll.Sleep(ctx, step) {
				return
			}
			if time.Since(began) < 2*step {
				left--
			}
		}
		cancel(errTooLate)
	})
	return ctx, func() {
		cancel(nil)
		clock.Wait()
	}
}

// examiner answers for this node's disks.
type examiner struct {
	Config
	run   uint64
	pings *flights[time.Duration]

	mu sync.Mutex // Guards Disks and Missing, which are the examiner's own copies.
}

func newExaminer(ctx context.Context, c Config) *examiner {
	e := &examiner{Config: c, run: ids.Random[uint64](), pings: newFlights[time.Duration](ctx)}
	e.Disks, e.Missing = map[ids.Disk]Prober{}, map[ids.Disk]string{}
	maps.Copy(e.Disks, c.Disks)
	maps.Copy(e.Missing, c.Missing)
	return e
}

// AddDisk starts to answer for a disk that was missing.
func (s *Steward) AddDisk(id ids.Disk, disk Prober) {
	s.examiner.mu.Lock()
	defer s.examiner.mu.Unlock()
	s.examiner.Disks[id] = disk
}

// SetMissing gives a new reason why a disk is not open.
func (s *Steward) SetMissing(id ids.Disk, why string) {
	s.examiner.mu.Lock()
	defer s.examiner.mu.Unlock()
	s.examiner.Missing[id] = why
}

// disk returns an open disk, or else why it is not open.
func (e *examiner) disk(id ids.Disk) (disk Prober, missing string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.Disks[id], cmp.Or(e.Missing[id], "its node was started without it")
}

// examine answers within the check's limit, whatever the disks do.
func (e *examiner) examine(ctx context.Context, from ids.Node, c check) (report, error) {
	if from != e.Self {
		e.strain.hear(c.Strain, time.Now())
	}
	r := report{Run: e.run, Faults: map[ids.Disk]string{}, Writes: map[ids.Disk]writes{}}
	if c.Limit > 0 {
		r.Faults, r.Sluggish = e.probe(ctx, c)
	}
	for _, id := range c.Disks {
		disk, missing := e.disk(id)
		if disk == nil {
			r.Faults[id] = missing
			continue
		}
		if err := disk.Err(); err != nil {
			r.Faults[id] = "it has failed: " + err.Error()
		}
		count, bytes, took := disk.Written()
		r.Writes[id] = writes{count, bytes, took}
	}
	r.Epoch = e.Catalog.State().Epoch
	return r, e.pings.ctx.Err()
}

func (e *examiner) probe(ctx context.Context, c check) (faults map[ids.Disk]string, sluggish []ids.Disk) {
	ctx, cancel := patiently(ctx, c.Limit)
	defer cancel()
	errs, took := make([]error, len(c.Ping)), make([]time.Duration, len(c.Ping))
	var pings sync.WaitGroup
	for i, id := range c.Ping {
		disk, _ := e.disk(id)
		if disk != nil {
			pings.Go(func() {
				took[i], errs[i] = e.pings.do(ctx, id, func(context.Context) (time.Duration, error) {
					began := time.Now()
					err := disk.Ping()
					return time.Since(began), err
				})
			})
		}
	}
	_, _ = e.Catalog.Await(ctx, c.Epoch) // The report says how far it came.
	pings.Wait()

	faults = map[ids.Disk]string{}
	for i, err := range errs {
		switch {
		case errors.Is(err, errTooLate):
			faults[c.Ping[i]] = fmt.Sprintf("it is hung or slow: a small write took over %v", c.Limit.Truncate(time.Millisecond))
		case err != nil:
			faults[c.Ping[i]] = faultUnwilling + err.Error()
		case took[i] >= crawlFloor:
			sluggish = append(sluggish, c.Ping[i])
		}
	}
	return faults, sluggish
}
