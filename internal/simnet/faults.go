package simnet

import (
	"syscall"
	"time"
)

// Cut drops the packets from one host to another. Bytes written from now on
// stall, and dials hang in both directions, as they need an answer.
func (n *Net) Cut(from, to string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.link(n.machine(from), n.machine(to)).cut = true
}

// DropLarge drops the segments of over limit bytes from one host to another, as a port
// with too low an MTU does. A connection stalls for good at the first, while dials and
// small writes on other connections work. A write is one segment, of at most JumboMSS
// bytes, or of less on a connection from DialClamped. Heal and HealAll undo it.
func (n *Net) DropLarge(from, to string, limit int) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.link(n.machine(from), n.machine(to)).limit = limit
}

// Isolate cuts a host from all others in both directions, later ones too.
func (n *Net) Isolate(host string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	m := n.machine(host)
	m.isolated = true
	for _, l := range n.links {
		if (l.from == m) != (l.to == m) {
			l.cut = true
		}
	}
}

// Heal mends one direction of a link. What stalled on it arrives late, even if
// its sender has closed the connection or crashed.
func (n *Net) Heal(from, to string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	l := n.link(n.machine(from), n.machine(to))
	l.cut, l.limit = false, 0
	n.resume()
}

// HealAll undoes every Cut, DropLarge and Isolate.
func (n *Net) HealAll() {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, m := range n.machines {
		m.isolated = false
	}
	for _, l := range n.links {
		l.cut, l.limit = false, 0
	}
	n.resume()
}

func (n *Net) resume() {
	for _, c := range n.conns {
		c.in.resume()
		c.out.resume()
		c.peer.resetIfGone()
	}
	n.wakeAll()
}

// SetLatency makes each write, on every link, take a random time in a range.
// The bytes of a connection stay in order.
func (n *Net) SetLatency(least, most time.Duration) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.latency = span{least, most}
	for _, l := range n.links {
		l.latency = n.latency
	}
}

// SetLinkLatency is SetLatency for one direction of one link.
func (n *Net) SetLinkLatency(from, to string, least, most time.Duration) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.link(n.machine(from), n.machine(to)).latency = span{least, most}
}

// Reset breaks the connections between two hosts at once. Unread bytes are lost.
func (n *Net) Reset(a, b string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, c := range n.conns {
		from, to := c.out.link.from.name, c.out.link.to.name
		if from == a && to == b || from == b && to == a {
			c.end(syscall.ECONNRESET)
		}
	}
}

// Crash ends a host's listeners and connections, and its Host fails for good.
// Its peers get resets, as when a process is killed. If silent, it is a loss of
// power: dials hang, and a peer hears nothing until it sends after the host has
// started again.
func (n *Net) Crash(host string, silent bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	m := n.machine(host)
	m.host, m.off = nil, silent
	for _, c := range n.conns {
		if c.out.link.from == m {
			c.end(errCrashed)
			if !silent {
				c.out.finish(syscall.ECONNRESET)
			}
		}
	}
	for _, l := range n.listeners {
		if l.host.machine == m {
			l.close()
		}
	}
	n.wakeAll()
}
