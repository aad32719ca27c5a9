package admin

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/speed"
	"github.com/kelpie/kelpie/internal/wire"
)

// Links take turns, since they share the node's own. These bounds keep that quick.
const (
	maxProbedLinks  = 4
	linkProbeSize   = 64 << 20
	linkProbeLength = 200 * time.Millisecond
)

// probeLinks measures the links to the nodes that follow this one, so that a bench
// through each node in turn covers every node.
func (a *Admin) probeLinks(ctx context.Context, s *catalog.State, t trial, begin func(string)) ([]api.NamedSpeed, error) {
	nodes := nodesOf(s)
	self := slices.Index(nodes, a.node.Self)
	speeds := []api.NamedSpeed{}
	for i := range min(len(nodes)-1, maxProbedLinks) {
		n := s.Nodes[nodes[(self+1+i)%len(nodes)]]
		begin("link to " + n.Name)
		measured, err := a.probeLink(ctx, n.ID, t.within(linkProbeSize, linkProbeLength))
		if err != nil {
			return nil, fmt.Errorf("cannot measure the link to node %s: %w", n.Name, err)
		}
		speeds = append(speeds, api.NamedSpeed{Name: n.Name, Speed: measured})
	}
	slices.SortFunc(speeds, byName)
	return speeds, nil
}

// probeLink moves data as the replicas do, under TLS, but to and from no disk.
func (a *Admin) probeLink(ctx context.Context, to ids.Node, t trial) (api.Speed, error) {
	ctx, cancel := context.WithTimeout(ctx, probePatience)
	defer cancel()
	exchange := func(ctx context.Context, send []byte, receive int) error {
		reply, err := a.node.Endpoint.Call(ctx, to, opProbeLink, binary.LittleEndian.AppendUint32(nil, uint32(receive)), send)
		reply.Body.Release()
		return err
	}
	return speed.Target{
		Size:  t.Size,
		Read:  func(ctx context.Context, p []byte, _ int64) error { return exchange(ctx, nil, len(p)) },
		Write: func(ctx context.Context, p []byte, _ int64) error { return exchange(ctx, p, 0) },
	}.Measure(ctx, t.Length)
}

// serveLinkProbe drops the request's body, and returns as many zeros as its head says.
func serveLinkProbe(_ context.Context, _ ids.Node, q wire.Message) (reply wire.Message, err error) {
	if len(q.Head) != 4 || binary.LittleEndian.Uint32(q.Head) > speed.Chunk {
		return reply, errors.New("the probe is malformed")
	}
	if size := binary.LittleEndian.Uint32(q.Head); size > 0 {
		reply.Body = buffer.Get(int(size))
		clear(reply.Body.Bytes) // It may hold a guest's data.
	}
	return reply, nil
}
