package replica

import (
	"context"
	"errors"
	"slices"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
)

// Read fills whole blocks of an object: with a volume's last acknowledged data, or
// with a snapshot's.
func (s *Service) Read(ctx context.Context, ref catalog.Ref, index ids.Index, block int, into []byte) error {
	for {
		v, r, err := s.read(ctx, ref, index, readRequest{Block: block, Count: len(into) / ids.BlockSize}, into)
		if err == nil {
			err = s.inherit(ctx, v, r.Present, block, into)
		}
		if errors.Is(err, ErrDamaged) && v.code != nil && len(into) > ids.BlockSize {
			// Shards are read by the stripe, so the damage may lie beside these blocks.
			half := len(into) / ids.BlockSize / 2
			if err = s.Read(ctx, ref, index, block, into[:half*ids.BlockSize]); err == nil {
				err = s.Read(ctx, ref, index, block+half, into[half*ids.BlockSize:])
			}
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
		case r.Leased && outnumbersSilent(v):
			err = c.confirmWithoutSilent(ctx, s, v, r.progress)
		case equal || v.code != nil:
			err = c.confirmUntilLeased(ctx, s, v, r.progress)
		default:
			err = c.confirm(ctx, s, v, r.progress)
		}
		if !again(err) {
			return v, r, err
		}
	}
}

// readAny reads from one in-sync disk, or from as few shards as will do.
func (s *Service) readAny(ctx context.Context, v view, q readRequest, into []byte) (readReply, error) {
	q.address = v.address()
	attempt := s.readCopy
	if v.code != nil && !q.MapOnly {
		attempt = s.readStripes
	}
	for _, disk := range v.group.InSync {
		// A read that cannot wait cannot hang, so it needs no goroutine.
		if d := s.disks.get(disk); d != nil && !q.MapOnly && v.code == nil && closed(d.Ready()) {
			if r, err := d.readInto(q, into, true); err == nil {
				return r, nil
			}
		}
	}
	var pause backoff
	for {
		r, err := attempt(ctx, v, q, into)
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

type readAnswer struct {
	readReply
	body *buffer.Buffer
}

func releaseAll(answers []answer[readAnswer]) {
	for _, a := range answers {
		a.reply.body.Release()
	}
}

// readCopy asks one disk after another, and takes the first answer.
func (s *Service) readCopy(ctx context.Context, v view, q readRequest, into []byte) (readReply, error) {
	answers, err := hedge[readAnswer]{
		disks: s.preferred(v), first: 1, more: 1,
		call: func(ctx context.Context, disk ids.Disk) (readAnswer, error) { return s.readFrom(ctx, disk, q) },
		enough: func(answers []answer[readAnswer], slow bool) bool {
			if slow {
				return false
			}
			// A disk that reports damage has asked the other copies.
			err := answers[len(answers)-1].err
			return err == nil || errors.Is(err, ErrDamaged) || errors.Is(err, errChanged) && q.Since != 0
		},
	}.run(ctx, s.peers, v)
	defer releaseAll(answers)
	if err != nil {
		return readReply{}, err
	}
	a := answers[len(answers)-1]
	if clear(into[copy(into, bytesOf(a.reply.body)):]); v.code != nil {
		a.reply.widen(v.code)
	}
	return a.reply.readReply, a.err
}

func (s *Service) readFrom(ctx context.Context, disk ids.Disk, q readRequest) (a readAnswer, err error) {
	if d := s.disks.get(disk); d != nil {
		a.readReply, a.body, err = d.read(ctx, q)
	} else {
		a.readReply, a.body, err = opRead.call(ctx, s.peers, disk, q)
	}
	if err == nil && !q.MapOnly && !a.Present.Empty() && len(bytesOf(a.body)) != q.Count*ids.BlockSize {
		err = errMalformed
	}
	return a, err
}

// preferred orders a group's in-sync disks: this node's first, doubtful ones
// last, and otherwise so that each object has one disk whose cache it warms.
func (s *Service) preferred(v view) []ids.Disk {
	first := int(v.key.Index) % len(v.group.InSync)
	disks := slices.Concat(v.group.InSync[first:], v.group.InSync[:first])
	rank := func(disk ids.Disk) int {
		switch {
		case s.peers.doubtful(v, disk):
			return 2
		case s.disks.get(disk) == nil:
			return 1
		}
		return 0
	}
	slices.SortStableFunc(disks, func(a, b ids.Disk) int { return rank(a) - rank(b) })
	return disks
}
