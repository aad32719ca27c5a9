package admin

import (
	"context"
	"iter"
	"slices"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/health"
	"github.com/kelpie/kelpie/internal/ids"
)

// everyVolume stands for a volume's id in opUsage, to ask about them all.
const everyVolume ids.Volume = 0

// usage is what one node knows of volumes.
type usage struct {
	// Bytes is the data on its disks.
	Bytes map[ids.Volume]int64
	// Clients have the volume open there, if one volume was asked about.
	Clients []string
	// Readers have one of its snapshots open.
	Readers map[ids.Layer][]string
}

func (a *Admin) serveUsage(_ context.Context, _ ids.Node, id ids.Volume) (usage, error) {
	u := usage{Bytes: map[ids.Volume]int64{}}
	if id != everyVolume {
		u.Clients, u.Readers = a.node.Gateway.Clients(id), a.readers(id)
	}
	for _, store := range a.node.Replicas.Stores() {
		volumes := []ids.Volume{id}
		if id == everyVolume {
			volumes = store.Volumes()
		}
		for _, v := range volumes {
			u.Bytes[v] += store.VolumeBytes(v)
		}
	}
	return u, nil
}

// Volumes lists the volumes, by name.
func (a *Admin) Volumes(ctx context.Context) ([]api.Volume, error) {
	return a.list(ctx, (*catalog.State).Volumes)
}

// AllVolumes also lists those that take space and have no name.
func (a *Admin) AllVolumes(ctx context.Context) ([]api.Volume, error) {
	return a.list(ctx, (*catalog.State).AllVolumes)
}

func (a *Admin) list(ctx context.Context, which func(*catalog.State) iter.Seq[*catalog.Volume]) ([]api.Volume, error) {
	s, _, usages := pollCurrent[ids.Volume, usage](ctx, a, opUsage, everyVolume)
	gauge, describer := newGauge(s, usages), a.describer(s)
	sorted := slices.SortedFunc(which(s), health.ByName)
	volumes := make([]api.Volume, 0, len(sorted))
	for _, v := range sorted {
		described := describer.volume(v)
		described.StoredBytes, described.UsedBytes = gauge.read(v)
		volumes = append(volumes, described)
	}
	return volumes, checkRead(s)
}

// Volume describes one volume.
func (a *Admin) Volume(ctx context.Context, q api.VolumeName) (api.VolumeInfo, error) {
	s, _ := a.current(ctx)
	if err := checkRead(s); err != nil {
		return api.VolumeInfo{}, err
	}
	return a.inspect(ctx, s, q.Name)
}

// measure describes a volume that this node has just changed.
func (a *Admin) measure(ctx context.Context, name string) (api.Volume, error) {
	info, err := a.inspect(ctx, a.node.Catalog.State(), name)
	return info.Volume, err
}

func (a *Admin) inspect(ctx context.Context, s *catalog.State, name string) (api.VolumeInfo, error) {
	v, err := s.VolumeNamed(name)
	if err != nil {
		return api.VolumeInfo{}, err
	}
	usages := pollNodes[ids.Volume, usage](ctx, a.node.Endpoint, nodesOf(s), opUsage, v.ID)
	describer := a.describer(s)
	info := api.VolumeInfo{
		Volume: describer.volume(v), Generation: uint64(v.Generation), Clients: clientsOf(s, usages, itself),
		NBDSocket: a.node.NBDSocket, Unvouched: health.Unvouched(s, v), InheritedUnvouched: health.InheritedUnvouched(s, v),
		Snapshots: describer.snapshots(v), Clones: describer.Clones(v, v.Snapshots...),
	}
	info.StoredBytes, info.UsedBytes = newGauge(s, usages).read(v)
	return info, nil
}

// clientsOf lists the clients of the snapshot with this top layer, or of the volume itself.
func clientsOf(s *catalog.State, usages map[ids.Node]usage, layer ids.Layer) []api.User {
	clients := []api.User{}
	for _, n := range nodesOf(s) {
		names := usages[n].Clients
		if layer != itself {
			names = usages[n].Readers[layer]
		}
		for _, name := range names {
			clients = append(clients, api.User{Client: name, Node: s.Nodes[n].Name})
		}
	}
	return clients
}

// gauge adds up the space that volumes take on the nodes that answered.
type gauge struct {
	policies map[ids.Policy]*catalog.Policy
	stored   map[ids.Volume]int64
	// members counts, over each policy's groups, their disks on those nodes.
	members map[ids.Policy]int64
}

func newGauge(s *catalog.State, usages map[ids.Node]usage) gauge {
	m := gauge{s.Policies, map[ids.Volume]int64{}, map[ids.Policy]int64{}}
	for _, u := range usages {
		for v, bytes := range u.Bytes {
			m.stored[v] += bytes
		}
	}
	for id, g := range s.Groups() {
		for _, d := range slices.Compact(slices.Sorted(slices.Values(slices.Concat(g.Home, g.InSync)))) {
			if _, answered := usages[s.Disks[d].Node]; answered && s.Up(d) {
				m.members[id.Policy()]++
			}
		}
	}
	return m
}

// read returns the bytes of all copies or shards, and of the data: what one of the
// mean group's disks in view holds, times the disks that the data is spread over.
func (m gauge) read(v *catalog.Volume) (stored, used int64) {
	stored = m.stored[v.ID]
	if members := m.members[v.Policy]; members > 0 {
		used = stored * int64(v.GroupCount()) / members * int64(m.policies[v.Policy].Needed())
	}
	if !v.Layered {
		used = min(used, v.Size)
	}
	return stored, used
}
