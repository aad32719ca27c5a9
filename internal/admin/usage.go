package admin

import (
	"context"
	"net"
	"net/url"
	"slices"
	"strings"

	"github.com/kelpie/kelpie/internal/api"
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
}

func (a *Admin) serveUsage(_ context.Context, _ ids.Node, id ids.Volume) (usage, error) {
	u := usage{Bytes: map[ids.Volume]int64{}}
	if id != everyVolume {
		u.Clients = a.node.Gateway.Clients(id)
	}
	for _, store := range a.node.Stores {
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
	s, _, usages := pollCurrent[ids.Volume, usage](ctx, a, opUsage, everyVolume)
	volumes, meter := []api.Volume{}, newMeter(s, usages)
	for v := range s.Volumes() {
		described := a.describe(s, v)
		described.StoredBytes, described.UsedBytes = meter.read(v)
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
	usages := poll[ids.Volume, usage](ctx, a.node.Endpoint, nodesOf(s), opUsage, v.ID)
	info := api.VolumeInfo{
		Volume: a.describe(s, v), Generation: uint64(v.Generation), Clients: clientsOf(s, usages),
		NBDSocket: a.node.NBDSocket, Unvouched: health.Unvouched(s, v),
	}
	info.StoredBytes, info.UsedBytes = newMeter(s, usages).read(v)
	return info, nil
}

// describe gives what the catalog knows of a volume.
func (a *Admin) describe(s *catalog.State, v *catalog.Volume) api.Volume {
	scheme := s.Policies[v.Policy].Scheme
	return api.Volume{
		Name: v.Name, SizeBytes: v.Size, ID: uint64(v.ID), Policy: scheme.String(), Copies: scheme.Copies,
		Created: v.Created, Writer: writerOf(s, v),
		URIs: exportURIs(v.Name, a.node.NBDSocket, a.node.NBDAddress, s.Nodes[a.node.Self].Address),
	}
}

// exportURIs returns the NBD URIs of an export on the node at nodeAddress.
func exportURIs(export, socket, nbdAddress, nodeAddress string) []string {
	// NBD clients read "+" as itself, and people read "/" best as itself.
	escaped := strings.NewReplacer("%2F", "/", "+", "%20").Replace(url.QueryEscape(socket))
	uris := []string{"nbd+unix:///" + export + "?socket=" + escaped}
	host, port, err := net.SplitHostPort(nbdAddress)
	if err != nil {
		return uris
	}
	if host == "" || net.ParseIP(host).IsUnspecified() {
		host, _, _ = net.SplitHostPort(nodeAddress)
	}
	return append(uris, "nbd://"+net.JoinHostPort(host, port)+"/"+export)
}

func writerOf(s *catalog.State, v *catalog.Volume) *api.User {
	if v.Writer == nil {
		return nil
	}
	return &api.User{Client: v.Writer.Client.Name, Node: s.Nodes[v.Writer.Node].Name}
}

func clientsOf(s *catalog.State, usages map[ids.Node]usage) []api.User {
	clients := []api.User{}
	for _, n := range nodesOf(s) {
		for _, name := range usages[n].Clients {
			clients = append(clients, api.User{Client: name, Node: s.Nodes[n].Name})
		}
	}
	return clients
}

// meter adds up the space that volumes take on the nodes that answered.
type meter struct {
	stored map[ids.Volume]int64
	// members counts, over each policy's groups, their disks on those nodes.
	members map[ids.Policy]int64
}

func newMeter(s *catalog.State, usages map[ids.Node]usage) meter {
	m := meter{map[ids.Volume]int64{}, map[ids.Policy]int64{}}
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

// read returns the bytes of all copies, and of one: all, over the number of
// copies that the mean group has in view.
func (m meter) read(v *catalog.Volume) (stored, used int64) {
	stored = m.stored[v.ID]
	if members := m.members[v.Policy]; members > 0 {
		used = min(stored*ids.GroupsPerPolicy/members, v.Size)
	}
	return stored, used
}
