package admin

import (
	"cmp"
	"context"
	"slices"
	"strconv"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/meter"
	"github.com/kelpie/kelpie/internal/wire"
)

// downPatience is how long a node that the catalog calls down has to answer.
// It is asked at all because the catalog may be stale.
const downPatience = 100 * time.Millisecond

// Traffic gathers the counters of all nodes. It does not wait for a quorum.
func (a *Admin) Traffic(ctx context.Context) (api.Traffic, error) {
	s := a.node.Catalog.State()
	answers, _ := askEach(nodesOf(s), func(n ids.Node) (api.NodeTraffic, error) {
		patience := pollTimeout
		if n == a.node.Self {
			return a.OwnTraffic(), nil
		} else if s.Nodes[n].Down {
			patience = downPatience
		}
		ctx, cancel := context.WithTimeout(ctx, patience)
		defer cancel()
		return wire.CallJSON[api.None, api.NodeTraffic](ctx, a.node.Endpoint, n, opTraffic, api.None{})
	})
	traffic := api.Traffic{Nodes: []api.NodeTraffic{}, Silent: []string{}}
	for id, n := range s.Nodes {
		if answer, ok := answers[id]; ok {
			answer.Name = n.Name // It may not have read its own catalog yet.
			traffic.Nodes = append(traffic.Nodes, answer)
		} else {
			traffic.Silent = append(traffic.Silent, n.Name)
		}
	}
	slices.SortFunc(traffic.Nodes, func(a, b api.NodeTraffic) int { return cmp.Compare(a.Name, b.Name) })
	slices.Sort(traffic.Silent)
	return traffic, checkRead(s)
}

func (a *Admin) serveTraffic(context.Context, ids.Node, api.None) (api.NodeTraffic, error) {
	return a.OwnTraffic(), nil
}

// OwnTraffic reads this node's counters, of what its catalog has a name for.
func (a *Admin) OwnTraffic() api.NodeTraffic {
	s := a.node.Catalog.State()
	own := api.NodeTraffic{
		Name: s.Nodes[a.node.Self].Name, UptimeSeconds: time.Duration(meter.Now()).Seconds(),
		FetchedBytes: a.node.Replicas.Fetched(), Volumes: []api.IO{}, Disks: []api.IO{},
	}
	for id, counted := range a.node.Gateway.Meters() {
		if v := s.Volume(id); v != nil && !v.Deleted {
			own.Volumes = append(own.Volumes, readIO(strconv.FormatUint(uint64(id), 10), v.Name, counted))
		}
	}
	for _, store := range a.node.Replicas.Stores() {
		if d, listed := s.Disks[store.Label().Disk]; listed {
			own.Disks = append(own.Disks, readIO(d.ID.String(), d.Path, store.Meter()))
		}
	}
	for _, list := range [][]api.IO{own.Volumes, own.Disks} {
		slices.SortFunc(list, func(a, b api.IO) int { return cmp.Compare(a.Name, b.Name) })
	}
	return own
}

func readIO(id, name string, counted *meter.IO) api.IO {
	requests := func(r meter.Reading) api.Requests {
		return api.Requests{Count: r.Count, Bytes: r.Bytes, Errors: r.Errors, Seconds: r.Time.Seconds(), Latencies: r.Buckets}
	}
	return api.IO{ID: id, Name: name, Read: requests(counted.Read.Load()), Write: requests(counted.Write.Load())}
}
