package simnet

import (
	"context"
	"fmt"
	"net"
	"syscall"
	"time"
)

// maxBacklog is how many connections may await Accept before dials hang.
const maxBacklog = 128

var errCrashed = fmt.Errorf("the host has crashed: %w", net.ErrClosed)

// Host is one machine's access to the network, from its start to its crash.
type Host struct {
	net     *Net
	machine *machine
}

type address string

func (address) Network() string  { return "tcp" }
func (a address) String() string { return string(a) }

// Listen listens on an address such as "n1:7000". Any address will do, so that
// a host can return at a new one. Port 0 picks a free port.
func (h *Host) Listen(addr string) (net.Listener, error) {
	n := h.net
	n.mu.Lock()
	defer n.mu.Unlock()
	name, port, err := net.SplitHostPort(addr)
	if port == "0" {
		addr = n.freeAddress(name)
	}
	switch {
	case err != nil:
	case h.crashed():
		err = errCrashed
	case n.listeners[addr] != nil:
		err = syscall.EADDRINUSE
	default:
		l := &listener{host: h, addr: addr}
		n.listeners[addr], n.owners[addr] = l, h.machine
		n.changed.Broadcast()
		return l, nil
	}
	return nil, opError("listen", addr, err)
}

// Dial connects to an address. It takes one round trip.
func (h *Host) Dial(ctx context.Context, addr string) (net.Conn, error) {
	return h.DialClamped(ctx, addr, JumboMSS)
}

// DialClamped is Dial for a connection whose segments, both ways, are at most mss bytes.
func (h *Host) DialClamped(ctx context.Context, addr string, mss int) (net.Conn, error) {
	n := h.net
	defer context.AfterFunc(ctx, func() { broadcast(n.changed) })()
	n.mu.Lock()
	defer n.mu.Unlock()
	target := n.owner(addr)
	answered := time.Now().Add(n.link(h.machine, target).delay() + n.link(target, h.machine).delay())
	for {
		switch {
		case h.crashed():
			return nil, opError("dial", addr, errCrashed)
		case ctx.Err() != nil:
			return nil, opError("dial", addr, ctx.Err())
		case time.Now().Before(answered):
			wait(n.changed, answered)
		case !h.reaches(addr):
			wait(n.changed)
		case n.listeners[addr] == nil:
			return nil, opError("dial", addr, syscall.ECONNREFUSED)
		default:
			return h.connect(n.listeners[addr], mss), nil
		}
	}
}

func (h *Host) crashed() bool { return h.machine.host != h }

// reaches reports whether a dial of addr would get any answer.
func (h *Host) reaches(addr string) bool {
	n, target := h.net, h.net.owner(addr)
	if l := n.listeners[addr]; l != nil && len(l.backlog) >= maxBacklog {
		return false
	}
	return !target.off && !n.link(h.machine, target).cut && !n.link(target, h.machine).cut
}

func (h *Host) connect(l *listener, mss int) *conn {
	n := h.net
	there := newPipe(n, n.link(h.machine, l.host.machine), mss)
	back := newPipe(n, n.link(l.host.machine, h.machine), mss)
	near := &conn{net: n, addr: n.freeAddress(h.machine.name), in: back, out: there}
	far := &conn{net: n, addr: l.addr, in: there, out: back, peer: near}
	near.peer = far
	for _, c := range []*conn{near, far} {
		n.lastConn++
		c.id = n.lastConn
		n.conns[c.id] = c
	}
	l.backlog = append(l.backlog, far)
	n.changed.Broadcast()
	return near
}

func (n *Net) owner(addr string) *machine {
	if m := n.owners[addr]; m != nil {
		return m
	}
	name, _, _ := net.SplitHostPort(addr)
	return n.machine(name)
}

func (n *Net) freeAddress(name string) string {
	const firstFreePort = 32768
	n.lastPort++
	return net.JoinHostPort(name, fmt.Sprint(firstFreePort+n.lastPort))
}

func opError(op, addr string, err error) error {
	return &net.OpError{Op: op, Net: "tcp", Addr: address(addr), Err: err}
}

type listener struct {
	host    *Host
	addr    string
	backlog []*conn
	closed  bool
}

func (l *listener) Accept() (net.Conn, error) {
	n := l.host.net
	n.mu.Lock()
	defer n.mu.Unlock()
	for len(l.backlog) == 0 {
		if l.closed {
			return nil, opError("accept", l.addr, net.ErrClosed)
		}
		n.changed.Wait()
	}
	c := l.backlog[0]
	l.backlog = l.backlog[1:]
	n.changed.Broadcast()
	return c, nil
}

func (l *listener) Close() error {
	l.host.net.mu.Lock()
	defer l.host.net.mu.Unlock()
	l.close()
	return nil
}

func (l *listener) close() {
	if l.closed {
		return
	}
	for _, c := range l.backlog {
		c.close(syscall.ECONNRESET)
	}
	l.closed, l.backlog = true, nil
	delete(l.host.net.listeners, l.addr)
	l.host.net.changed.Broadcast()
}

func (l *listener) Addr() net.Addr { return address(l.addr) }
