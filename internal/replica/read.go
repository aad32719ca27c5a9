package replica

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
)

// hedgeAfter is how long a read waits for one disk before it also asks the next.
// It is several times what a busy spinning disk takes.
const hedgeAfter = 100 * time.Millisecond

// Read fills whole blocks of an object: with a volume's last acknowledged data, or
// with a snapshot's.
func (s *Service) Read(ctx context.Context, ref catalog.Ref, index ids.Index, block int, into []byte) error {
	for {
		v, r, err := s.read(ctx, ref, index, readRequest{Block: block, Count: len(into) / ids.BlockSize}, into)
		if err == nil {
			err = s.inherit(ctx, v, r.Present, block, into)
		}
		if !again(err) {
			return err
		}
	}
}

// read returns only what no later read can contradict. It leaves out the origin.
func (s *Service) read(ctx context.Context, ref catalog.Ref, index ids.Index, q readRequest, into []byte) (view, readReply, error) {
	s.guests.noteHere()
	var c confirmation
	for q.Index = index; ; {
		var w *Writer
		if ref.Layer == 0 {
			w = s.writerOf(ref.Volume)
		}
		if err := w.awaitEarlier(ctx, q); err != nil {
			return view{}, readReply{}, err
		}
		v, err := viewAt(s.catalog.State(), ref, index)
		if err != nil || q.Since != 0 && v.volume.Snapshot(q.Since) == nil {
			return v, readReply{}, ErrDeleted
		}
		// Whether the copies were equal must be known before one is read.
		equal := v.volume.Settled == v.volume.Generation || w.vouchesFor(v)
		r, err := s.readAny(ctx, v, q, into)
		switch {
		case err != nil || v.frozen():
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
				clear(into[copy(into, bytesOf(a.body)):])
				a.body.Release()
				return a.readReply, a.err
			}
			if errors.Is(a.err, errChanged) && q.Since != 0 {
				return readReply{}, a.err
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
	if a.err == nil && !q.MapOnly && !a.Present.Empty() && len(bytesOf(a.body)) != q.Count*ids.BlockSize {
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
