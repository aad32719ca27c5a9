package replica

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// hedgeAfter is how long a read waits for one disk before it also asks the next.
// It is several times what a busy spinning disk takes.
const hedgeAfter = 100 * time.Millisecond

// Read fills whole blocks of an object with the last acknowledged data.
func (s *Service) Read(ctx context.Context, volume ids.Volume, index ids.Index, block int, into []byte) error {
	q := readRequest{address: address{Volume: volume, Index: index}, Block: block, Count: len(into) / ids.BlockSize}
	v, r, err := s.read(ctx, q, into)
	if err == nil && v.unvouched() && r.Present.Count() < q.Count {
		return ErrDamaged
	}
	return err
}

// Stored returns the blocks of an object that may hold anything but zeros.
func (s *Service) Stored(ctx context.Context, volume ids.Volume, index ids.Index) (store.Blocks, error) {
	q := readRequest{address: address{Volume: volume, Index: index}, Count: ids.BlocksPerObject, MapOnly: true}
	v, r, err := s.read(ctx, q, nil)
	if err == nil && v.unvouched() {
		for i := range r.Stored {
			r.Stored[i] |= ^r.Present[i]
		}
	}
	return r.Stored, err
}

// read returns only what no later read can contradict.
func (s *Service) read(ctx context.Context, q readRequest, into []byte) (view, readReply, error) {
	s.guests.noteHere()
	var c confirmation
	for {
		w := s.writerOf(q.Volume)
		if err := w.awaitEarlier(ctx, q); err != nil {
			return view{}, readReply{}, err
		}
		v, err := viewOf(s.catalog.State(), q.Volume, q.Index)
		if err != nil {
			return v, readReply{}, err
		}
		// Whether the copies were equal must be known before one is read.
		equal := v.volume.Settled == v.volume.Generation || w.vouchesFor(v)
		r, err := s.readAny(ctx, v, q, into)
		switch {
		case err != nil:
		case r.Leased && equal:
			err = w.awaitVersion(ctx, q, r.Version)
		default:
			err = c.confirm(ctx, s, v, r.progress)
		}
		if !again(err) {
			return v, r, err
		}
	}
}

// confirmation checks a read with every in-sync disk. That takes the place of a
// lease, and covers the writes of other gateways, living or dead.
type confirmation struct {
	generation ids.Generation
	// floor is the latest write that any copy had when the read began. It may
	// be rolled forward, so the read must not show what it replaces.
	floor *ids.Version
	pause backoff
}

// confirm returns once all copies have what was read, or errChanged if the read
// must be made again. Writes that start meanwhile do not hold it up.
func (c *confirmation) confirm(ctx context.Context, s *Service, v view, read progress) error {
	for {
		states, err := s.statAll(ctx, v, v.group.InSync)
		if err != nil {
			c.floor = nil // Its only holder may have been ejected.
			return err
		}
		if c.floor == nil || c.generation != v.volume.Generation {
			c.floor, c.generation = &states[latest(states)].Version, v.volume.Generation
		}
		lacking := func(want ids.Version) bool {
			return slices.ContainsFunc(states, func(o objectState) bool { return !o.progress().reached(want) })
		}
		switch {
		case read.reached(*c.floor) && !lacking(read.Version):
			return nil
		case !read.reached(*c.floor) && !lacking(*c.floor):
			return errChanged
		}
		if err := c.pause.wait(ctx); err != nil {
			return err
		}
	}
}

// latest returns the position of the highest version.
func latest(states []objectState) (at int) {
	for i, state := range states {
		if state.Version.After(states[at].Version) {
			at = i
		}
	}
	return at
}

// readAny reads from one in-sync disk.
func (s *Service) readAny(ctx context.Context, v view, q readRequest, into []byte) (readReply, error) {
	q.address = v.address()
	for _, disk := range v.group.InSync {
		// A read that cannot wait cannot hang, so it needs no goroutine.
		if d := s.disks[disk]; d != nil && !q.MapOnly && closed(d.synced) {
			if r, err := d.readInto(q, into, true); err == nil {
				return r, nil
			}
		}
	}
	var pause backoff
	for {
		r, err := s.readHedged(ctx, v, q, into)
		if !errors.Is(err, errNoCopy) {
			return r, err
		}
		if err := pause.wait(ctx); err != nil {
			return r, err
		}
		if !v.holdsIn(s.catalog.State()) {
			return r, errStale
		}
	}
}

var errNoCopy = errors.New("no copy answered")

type readAnswer struct {
	readReply
	body *buffer.Buffer
	err  error
}

// readHedged asks one disk after another, each as soon as the last has failed or
// is slow, and takes the first answer.
func (s *Service) readHedged(ctx context.Context, v view, q readRequest, into []byte) (readReply, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	disks := s.preferred(v)
	answers := make(chan readAnswer, len(disks))
	state, routes := v.state, s.peers.rerouted.Load()
	slow := time.NewTimer(hedgeAfter)
	defer slow.Stop()
	for asked, failed, more := 0, 0, true; failed < len(disks); {
		if more && asked < len(disks) {
			disk := disks[asked]
			s.tasks.start(func() { answers <- s.readFrom(ctx, disk, q) })
			asked++
			slow.Reset(hedgeAfter)
		}
		more = true
		select {
		case a := <-answers:
			if a.err == nil || errors.Is(a.err, ErrDamaged) { // The disk has asked the other copies.
				copy(into, bytesOf(a.body))
				a.body.Release()
				return a.readReply, a.err
			}
			failed++
		case <-slow.C:
			if s.peers.rerouted.Load() != routes {
				return readReply{}, errStale
			}
			s.peers.suspect(disks[asked-1])
			slow.Reset(patience)
		case <-state.Superseded():
			if state, more = s.catalog.State(), false; !v.holdsIn(state) {
				return readReply{}, errStale
			}
		case <-ctx.Done():
			return readReply{}, context.Cause(ctx)
		case <-s.tasks.ctx.Done():
			return readReply{}, ErrClosed
		}
	}
	return readReply{}, errNoCopy
}

func (s *Service) readFrom(ctx context.Context, disk ids.Disk, q readRequest) (a readAnswer) {
	if d := s.disks[disk]; d != nil {
		a.readReply, a.body, a.err = d.read(ctx, q)
	} else {
		a.readReply, a.body, a.err = opRead.call(ctx, s.peers, disk, q)
	}
	if a.err == nil && !q.MapOnly && len(bytesOf(a.body)) != q.Count*ids.BlockSize {
		a.err = errMalformed
	}
	if a.err != nil {
		a.body.Release()
		a.body = nil
		s.peers.failed(disk, a.err)
	}
	return a
}

// preferred orders a group's in-sync disks: this node's first, doubtful ones
// last, and otherwise so that each object has one disk whose cache it warms.
func (s *Service) preferred(v view) []ids.Disk {
	first := int(v.key.Index) % len(v.group.InSync)
	disks := slices.Concat(v.group.InSync[first:], v.group.InSync[:first])
	rank := func(disk ids.Disk) int {
		switch {
		case !v.state.Up(disk) || s.peers.suspected(disk):
			return 2
		case s.disks[disk] == nil:
			return 1
		}
		return 0
	}
	slices.SortStableFunc(disks, func(a, b ids.Disk) int { return rank(a) - rank(b) })
	return disks
}
