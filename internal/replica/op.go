package replica

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
	"github.com/kelpie/kelpie/internal/wire"
)

// A disk's refusals, which say nothing against its health.
var (
	errStale   = errors.New("the catalog has changed")
	errGap     = errors.New("the copy is not at the version that the write must land on")
	errChanged = errors.New("the object changed meanwhile")
)

// statuses are the outcomes that a reply's first byte can name.
var statuses = []error{nil, errStale, errGap, errChanged, ErrDamaged, store.ErrNoSpace}

// A request starts with its disk, and a byte that is 1 once it has been relayed.
const (
	relayedAt     = 8
	requestPrefix = 9
	replyPrefix   = 1
)

// op is a kind of request Q, whose reply is R.
type op[Q, R any, PQ pointer[Q], PR pointer[R]] wire.Op

// call sends a request to a disk. The caller releases the reply's body.
func (o op[Q, R, PQ, PR]) call(ctx context.Context, p *peers, disk ids.Disk, q Q, body ...[]byte) (R, *buffer.Buffer, error) {
	var r R
	prefix := append(binary.LittleEndian.AppendUint64(make([]byte, 0, 96), uint64(disk)), 0)
	head := encode(prefix, PQ(&q))
	if len(head) > wire.MaxHead {
		head, body = head[:requestPrefix], [][]byte{head[requestPrefix:]}
	}
	reply, err := p.send(ctx, disk, wire.Op(o), head, body)
	if err != nil {
		return r, nil, err
	}
	if len(reply.Head) < replyPrefix || int(reply.Head[0]) >= len(statuses) {
		err = errMalformed
	} else if err = statuses[reply.Head[0]]; err == nil {
		err = decode(fieldsOf(reply, replyPrefix), PR(&r))
	}
	if err != nil {
		reply.Body.Release()
		return r, nil, err
	}
	return r, reply.Body, nil
}

// ask is call for a request and a reply without data.
func (o op[Q, R, PQ, PR]) ask(ctx context.Context, p *peers, disk ids.Disk, q Q) (R, error) {
	r, body, err := o.call(ctx, p, disk, q)
	body.Release()
	return r, err
}

// fieldsOf returns a message's fields. A long list, which comes without data,
// travels in the body.
func fieldsOf(m wire.Message, prefix int) []byte {
	if len(m.Head) == prefix {
		return m.Bytes()
	}
	return m.Head[prefix:]
}

// handle has f answer the requests for this node's disks.
func (o op[Q, R, PQ, PR]) handle(s *Service, f func(*Disk, context.Context, Q, []byte) (R, *buffer.Buffer, error)) {
	s.peers.endpoint.Handle(wire.Op(o), func(ctx context.Context, _ ids.Node, req wire.Message) (wire.Message, error) {
		if len(req.Head) < requestPrefix {
			return wire.Message{}, errMalformed
		}
		disk := ids.Disk(binary.LittleEndian.Uint64(req.Head))
		d := s.disks.get(disk)
		if d == nil {
			return s.peers.relay(ctx, disk, wire.Op(o), req)
		}
		var q Q
		if err := decode(fieldsOf(req, requestPrefix), PQ(&q)); err != nil {
			return wire.Message{}, err
		}
		r, body, err := f(d, ctx, q, req.Bytes())
		return replyOf(PR(&r), body, err)
	})
}

// answer is handle for a request and a reply without data.
func (o op[Q, R, PQ, PR]) answer(s *Service, f func(*Disk, context.Context, Q) (R, error)) {
	o.handle(s, func(d *Disk, ctx context.Context, q Q, _ []byte) (R, *buffer.Buffer, error) {
		r, err := f(d, ctx, q)
		return r, nil, err
	})
}

func replyOf(r message, body *buffer.Buffer, err error) (wire.Message, error) {
	if err != nil {
		body.Release()
		if status := slices.IndexFunc(statuses, func(e error) bool { return errors.Is(err, e) }); status > 0 {
			return wire.Message{Head: []byte{byte(status)}}, nil
		}
		return wire.Message{}, err
	}
	head := encode(make([]byte, replyPrefix, 64), r)
	if len(head) > wire.MaxHead {
		body = buffer.Get(len(head) - replyPrefix)
		copy(body.Bytes, head[replyPrefix:])
		head = head[:replyPrefix]
	}
	return wire.Message{Head: head, Body: body}, nil
}

func (s *Service) serve() {
	opWrite.handle(s, func(d *Disk, ctx context.Context, q writeRequest, body []byte) (writeReply, *buffer.Buffer, error) {
		if err := attach(q.Extents, body); err != nil {
			return writeReply{}, nil, err
		}
		r, err := d.write(ctx, q)
		return r, nil, err
	})
	opBundle.handle(s, func(d *Disk, _ context.Context, q bundle, body []byte) (receipts, *buffer.Buffer, error) {
		if err := attachAll(q.Writes, body); err != nil {
			return receipts{}, nil, err
		}
		return d.writeBundle(q), nil, nil
	})
	opRead.handle(s, func(d *Disk, ctx context.Context, q readRequest, _ []byte) (readReply, *buffer.Buffer, error) {
		return d.read(ctx, q)
	})
	opFetch.handle(s, func(d *Disk, ctx context.Context, q fetchRequest, _ []byte) (fetchReply, *buffer.Buffer, error) {
		return d.fetch(ctx, q)
	})
	opShard.handle(s, func(d *Disk, ctx context.Context, q shardRequest, _ []byte) (shardReply, *buffer.Buffer, error) {
		return d.shard(ctx, q)
	})
	opUndo.answer(s, (*Disk).undo)
	opStat.answer(s, (*Disk).stat)
	opMark.answer(s, (*Disk).mark)
	opSurvey.answer(s, (*Disk).survey)
	opLevel.answer(s, (*Disk).level)
	opCompare.answer(s, (*Disk).compare)
	opVersions.answer(s, (*Disk).versions)
	opOffer.answer(s, (*Disk).takeOffer)
	opFormer.handle(s, func(d *Disk, ctx context.Context, q formerRequest, _ []byte) (fetchReply, *buffer.Buffer, error) {
		return d.fetchFormer(ctx, q)
	})
	wire.HandleJSON(s.peers.endpoint, opAskMark, s.tellMark)
}
