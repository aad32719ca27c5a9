package wire

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
)

// dialTimeout lets TCP repeat a lost SYN once. Its later repeats are far apart,
// so a fresh dial finds a healed link sooner.
const dialTimeout = 2 * time.Second

// clampedMSS makes packets that fit the least MTU of IPv6, 1,280 bytes.
const clampedMSS = 1200

var errNoAddress = errors.New("its address is not known")

// route is a node, and what a connection to it is for.
type route struct {
	node    ids.Node
	purpose purpose
}

// dialed is the outcome of a dial.
type dialed struct {
	conn       *conn
	advertised string // The peer's own word on its address.
	err        error
}

// dialer opens connections to other nodes.
type dialer struct {
	*local
	doubt func(ids.Node) // Has a path checked.
}

// race dials all addresses at once, so that a dead one delays nothing, and
// keeps the first connection that reaches the node.
func (d *dialer) race(ctx context.Context, r route, addresses []string) dialed {
	way := d.paths.get(r.node)
	if way.state == Blocked {
		return dialed{err: unreachable(r.node, errBlocked)}
	}
	// A handshake has large packets too.
	defer time.AfterFunc(beat, func() { d.doubt(r.node) }).Stop()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	outcomes := make(chan dialed)
	for _, address := range addresses {
		go func() { outcomes <- d.dial(ctx, r, address, way) }()
	}
	var won dialed
	var failures error
	for range addresses {
		switch o := <-outcomes; {
		case o.err != nil && failures == nil:
			failures = o.err
		case o.err != nil:
			failures = fmt.Errorf("%w; %w", failures, o.err)
		case won.conn == nil:
			won = o
			cancel()
		default:
			o.conn.close(net.ErrClosed)
		}
	}
	if won.conn == nil {
		won.err = unreachable(r.node, cmp.Or(failures, errNoAddress))
	}
	return won
}

func (d *dialer) dial(ctx context.Context, r route, address string, way path) dialed {
	raw, err := dialRaw(ctx, d.config.Network, address, way.state)
	if err != nil {
		return dialed{err: err}
	}
	c := d.open(raw, tls.Client)
	unbind := context.AfterFunc(way.lasts, func() { c.abort(errPathChanged) })
	context.AfterFunc(c.ctx, func() { unbind() })
	stop := context.AfterFunc(ctx, func() { c.close(context.Cause(ctx)) })
	answer, err := d.handshake(c, r)
	if !stop() {
		err = context.Cause(ctx)
	}
	if err != nil {
		c.close(err)
		return dialed{err: fmt.Errorf("at %s: %w", address, c.err())}
	}
	c.setTimeout(0)
	return dialed{conn: c, advertised: answer.Address}
}

func (d *dialer) handshake(c *conn, r route) (hello, error) {
	if err := c.tls.Handshake(); err != nil {
		return hello{}, err
	}
	peer, err := d.roster.identify(c)
	if err != nil {
		return hello{}, err
	}
	if peer.Node != r.node {
		return hello{}, fmt.Errorf("node %d answers there", peer.Node)
	}
	if err := d.roster.approve(c, peer); err != nil {
		return hello{}, err
	}
	return c.greet(newHello(r.purpose, d.Address()))
}

// dialRaw keeps its own deadline out of the error's chain, where a caller
// would take it for the end of the caller's context.
func dialRaw(ctx context.Context, n Network, address string, way Path) (raw net.Conn, err error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	if way == Clamped {
		raw, err = n.DialClamped(ctx, address, clampedMSS)
	} else {
		raw, err = n.Dial(ctx, address)
	}
	if errors.Is(err, context.DeadlineExceeded) || errors.Is(err, context.Canceled) {
		return nil, fmt.Errorf("no answer from %s", address)
	}
	return raw, err
}
