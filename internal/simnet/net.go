// Package simnet is an in-memory network with faults, for tests that run under
// testing/synctest. Its connections behave as TCP's do. It starts no goroutine
// that lasts, and needs no closing.
package simnet

import (
	"hash/fnv"
	"math/rand/v2"
	"sync"
	"time"
)

// The latency of a link, unless it is set: that of a local network.
const (
	defaultMinLatency = 50 * time.Microsecond
	defaultMaxLatency = 250 * time.Microsecond
)

// JumboMSS is the largest segment of a connection, unless it is clamped.
const JumboMSS = 8960

// Net is a network of named hosts.
type Net struct {
	seed uint64

	mu        sync.Mutex // Guards everything in the package.
	changed   *sync.Cond // Wakes dials and accepts.
	machines  map[string]*machine
	links     map[[2]*machine]*link
	listeners map[string]*listener
	owners    map[string]*machine // Who last listened on each address.
	conns     map[int]*conn       // The ends that are open, by id: addresses would vary the order.
	lastConn  int
	latency   span
	lastPort  int
}

// machine is what lasts of a host from one crash to the next.
type machine struct {
	name           string
	host           *Host // Nil after a crash.
	off            bool  // It has no power, so it sends no resets.
	isolated       bool
	sent, received int64
}

type span struct{ least, most time.Duration }

// link carries bytes one way between two machines.
type link struct {
	from, to *machine
	cut      bool
	limit    int // If not 0, the largest segment that passes.
	latency  span
	random   *rand.Rand
}

// New returns an empty network. The seed decides its latencies.
func New(seed uint64) *Net {
	n := &Net{
		seed:      seed,
		machines:  map[string]*machine{},
		links:     map[[2]*machine]*link{},
		listeners: map[string]*listener{},
		owners:    map[string]*machine{},
		conns:     map[int]*conn{},
		latency:   span{defaultMinLatency, defaultMaxLatency},
	}
	n.changed = sync.NewCond(&n.mu)
	return n
}

// Host returns the host of that name. After a crash it starts the host again,
// and returns a new value.
func (n *Net) Host(name string) *Host {
	n.mu.Lock()
	defer n.mu.Unlock()
	m := n.machine(name)
	if m.host == nil {
		m.host, m.off = &Host{net: n, machine: m}, false
		n.wakeAll()
	}
	return m.host
}

// Traffic returns how many bytes a host has written and read, across crashes.
func (n *Net) Traffic(host string) (sent, received int64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	m := n.machine(host)
	return m.sent, m.received
}

func (n *Net) machine(name string) *machine {
	if n.machines[name] == nil {
		n.machines[name] = &machine{name: name}
	}
	return n.machines[name]
}

func (n *Net) link(from, to *machine) *link {
	key := [2]*machine{from, to}
	if n.links[key] == nil {
		name := fnv.New64a()
		_, _ = name.Write([]byte(from.name + ">" + to.name))
		n.links[key] = &link{
			from:    from,
			to:      to,
			cut:     from != to && (from.isolated || to.isolated),
			latency: n.latency,
			random:  rand.New(rand.NewPCG(n.seed, name.Sum64())),
		}
	}
	return n.links[key]
}

func (l *link) delay() time.Duration {
	return l.latency.least + time.Duration(l.random.Int64N(int64(l.latency.most-l.latency.least)+1))
}

func (n *Net) wakeAll() {
	n.changed.Broadcast()
	for _, c := range n.conns {
		c.wake()
	}
}

// wait waits for cond to be woken, or until the earliest time that is not zero.
func wait(cond *sync.Cond, times ...time.Time) {
	var until time.Time
	for _, t := range times {
		if !t.IsZero() && (until.IsZero() || t.Before(until)) {
			until = t
		}
	}
	if !until.IsZero() {
		defer time.AfterFunc(time.Until(until), func() { broadcast(cond) }).Stop()
	}
	cond.Wait()
}

// broadcast takes the lock, so that it cannot come before the wait it ends.
func broadcast(cond *sync.Cond) {
	cond.L.Lock()
	defer cond.L.Unlock()
	cond.Broadcast()
}
