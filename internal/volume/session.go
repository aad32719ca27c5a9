package volume

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/meter"
	"github.com/kelpie/kelpie/internal/replica"
	"github.com/kelpie/kelpie/nbd"
)

const (
	// writerWait is how long a write waits for another client to let go. A live
	// migration's source closes well within it.
	writerWait = 30 * time.Second
	// leaderEvery is how often such a write looks whether there is a leader.
	leaderEvery = time.Second
	// releaseWait is how long closing a connection waits for the catalog.
	releaseWait = 2 * time.Second
)

// session is one client's use of one volume or snapshot, over all its connections.
type session struct {
	gateway  *Gateway
	ref      catalog.Ref
	client   catalog.Client
	multiple bool

	devices []*device
	// broke is when a connection last ended without a goodbye, unless the
	// client has since worked on another and closed that.
	broke time.Time
	// barred is why the client may not write any more.
	barred error
	// held spares writes the gateway's lock. A session keeps its tenure until its
	// last connection closes, so the writer is its own until then or until it ends.
	held atomic.Pointer[replica.Writer]
}

// admit is connect for a client that may have been here before. fresh says that the
// leader has just vouched for v.
func (g *Gateway) admit(export string, ref catalog.Ref, v *catalog.Volume, fresh bool, c connection) (*device, error) {
	if c.client.Shared {
		return g.connect(v, ref.Layer, c), nil
	}
	who := visitor{c.client.ID, export}
	// The catalog itself bars a writer that was displaced.
	if !fresh && ref.Layer == 0 && v.LastWriter.Client.ID != who.Client && g.guests.away(who) {
		return nil, fmt.Errorf("%w: without a quorum, this node cannot tell whether the volume has changed", nbd.ErrDisconnect)
	}
	stale, saved, err := g.guests.enter(who, ref, v)
	if err != nil {
		g.node.Log.Warn("refused a client that knew another volume by the name", "client", c.client.Name, "export", export)
		return nil, fmt.Errorf("%w: %w", nbd.ErrPermission, err)
	}
	g.awaitSaved(saved)
	d := g.connect(v, ref.Layer, c)
	d.visitor = &who
	if stale {
		g.node.Log.Warn("a client may not write, because its volume changed while it was cut off", "client", c.client.Name, "volume", v.Name)
		g.mu.Lock()
		defer g.mu.Unlock()
		d.session.barred = errStale
	}
	return d, nil
}

// connect adds a connection to its client's session with a volume or, unless that is
// 0, with one of its snapshots.
func (g *Gateway) connect(v *catalog.Volume, snapshot ids.Layer, c connection) *device {
	ref := catalog.Ref{Volume: v.ID, Layer: snapshot}
	g.mu.Lock()
	defer g.mu.Unlock()
	s := g.sessionOf(ref, c.client.ID)
	if s == nil || !c.multiple {
		s = &session{gateway: g, ref: ref, client: c.client, multiple: c.multiple}
		g.sessions[ref] = append(g.sessions[ref], s)
	}
	if t := g.tenures[v.ID]; t != nil && c.multiple && snapshot == 0 {
		t.resume(s)
	}
	d := &device{reader: reader{g.node.Replicas, ref}, session: s, connection: c, opened: v, closed: make(chan struct{})}
	d.traffic = g.traffic.open(v.ID)
	d.pacing.gate = d.traffic.Gate(snapshot != 0)
	s.devices = append(s.devices, d)
	return d
}

// sessionOf returns the session that a client's connections share, or nil.
func (g *Gateway) sessionOf(ref catalog.Ref, id catalog.ClientID) *session {
	for _, s := range g.sessions[ref] {
		if s.multiple && s.client.ID == id {
			return s
		}
	}
	return nil
}

// awaitPredecessors waits for the connections that the client has given up. It is
// about to send their requests again, and the old ones must not come after those.
func (d *device) awaitPredecessors(ctx context.Context) error {
	d.session.gateway.mu.Lock()
	others := slices.Clone(d.session.devices)
	d.session.gateway.mu.Unlock()
	sockets := make([]unix.PollFd, len(others))
	for i, other := range others {
		// A descriptor is used again only after its device is closed, and that
		// device is then no wait.
		sockets[i] = other.connection.hangUp()
	}
	pollNow(sockets)
	for i, other := range others {
		if other != d && sockets[i].Revents != 0 {
			select {
			case <-other.closed:
			case <-ctx.Done():
				return nbd.ErrDisconnect
			}
		}
	}
	return nil
}

// Close implements nbd.Device.
func (d *device) Close(clean bool) error {
	d.pacing.gate.Close()
	ending := d.session.disconnect(d, clean)
	if g := d.session.gateway; d.visitor != nil {
		defer g.awaitSaved(g.guests.leave(*d.visitor, clean, d.used.Load()))
	}
	close(d.closed)
	if ending != nil {
		// Whoever comes next then finds the volume free.
		ctx, cancel := context.WithTimeout(context.Background(), releaseWait)
		defer cancel()
		select {
		case <-ending.ended:
		case <-ctx.Done():
		}
	}
	return nil
}

// disconnect takes a connection out of the session. It returns the client's
// tenure if that ends now.
func (s *session) disconnect(d *device, clean bool) *tenure {
	g := s.gateway
	g.mu.Lock()
	defer g.mu.Unlock()
	g.traffic.close(d.traffic)
	if !clean {
		s.broke = time.Now()
	} else if d.used.Load() {
		s.broke = time.Time{}
	}
	if s.devices = slices.DeleteFunc(s.devices, func(other *device) bool { return other == d }); len(s.devices) > 0 {
		return nil
	}
	s.held.Store(nil)
	g.sessions[s.ref] = slices.DeleteFunc(g.sessions[s.ref], func(other *session) bool { return other == s })
	if len(g.sessions[s.ref]) == 0 {
		delete(g.sessions, s.ref)
	}
	t := g.tenures[s.ref.Volume]
	if t == nil || t.owner != s {
		return nil
	}
	if t.vacate(s.broke); s.broke.IsZero() {
		return t
	}
	return nil
}

// writer returns the volume's writer, having made this client its holder.
func (s *session) writer(ctx context.Context) (*replica.Writer, error) {
	return s.timedWriter(ctx, &stopwatch{waits: new(waits)})
}

// timedWriter is writer for a guest's request. It stops the request's stopwatch for as
// long as only another client is in the way.
func (s *session) timedWriter(ctx context.Context, watch *stopwatch) (*replica.Writer, error) {
	if w := s.held.Load(); w != nil && !w.Ended() {
		return w, nil
	}
	watch.waits.claiming.Add(1)
	defer watch.waits.claiming.Add(-1)
	g := s.gateway
	var giveUp time.Time
	for {
		w, wait, err := s.tryWriter()
		forCluster := wait.rival == nil || g.node.Consensus.Leader() == 0
		if forCluster {
			watch.resume(meter.Now())
		} else {
			watch.stop()
		}
		if w != nil || err != nil {
			return w, err
		}
		// Waiting for the cluster has no limit. Waiting for a rival has, but without
		// a leader the rival may have left and be unable to say so.
		switch {
		case forCluster:
			giveUp = time.Time{}
		case giveUp.IsZero():
			giveUp = time.Now().Add(writerWait)
		case !time.Now().Before(giveUp):
			g.node.Log.Warn("refused a second writer", "client", s.client.Name, "cause", wait.rival)
			g.guests.refused(s.client.ID, s.ref)
			return nil, fmt.Errorf("%w: %w", nbd.ErrPermission, wait.rival)
		}
		var look <-chan time.Time
		if wait.rival != nil {
			look = time.After(leaderEvery)
		}
		select {
		case <-wait.news:
		case <-look:
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		case <-g.ctx.Done():
			return nil, replica.ErrClosed
		}
	}
}

// obstacle is what a client that cannot write yet waits for.
type obstacle struct {
	news  <-chan struct{}
	rival error // Names the client that holds the volume, if another does.
}

func (s *session) tryWriter() (*replica.Writer, obstacle, error) {
	g := s.gateway
	g.mu.Lock()
	defer g.mu.Unlock()
	if s.barred != nil {
		return nil, obstacle{}, s.barred
	}
	t := g.tenures[s.ref.Volume]
	if t == nil {
		state := g.state()
		v := state.Volume(s.ref.Volume)
		if v == nil || v.Deleted {
			return nil, obstacle{}, replica.ErrDeleted
		}
		switch err := state.CheckClaim(v, catalog.Writer{Client: s.client, Node: g.node.Self}); {
		case catalog.Refused(err, catalog.Conflict):
			return nil, obstacle{state.Superseded(), err}, nil
		case err != nil:
			return nil, obstacle{}, errDisplaced
		}
		t = g.startTenure(&tenure{volume: s.ref.Volume, client: s.client, claim: ids.Random[catalog.ClaimID](), owner: s})
	}
	switch t.resume(s); {
	case t.owner == s && t.writer != nil && !t.writer.Ended():
		s.held.Store(t.writer)
		return t.writer, obstacle{}, nil
	case t.owner == s || t.leaving:
		return nil, obstacle{news: t.changed}, nil
	}
	return nil, obstacle{t.changed, fmt.Errorf("the volume is in use by %s", t.client.Name)}, nil
}
