package admin

import (
	"net"
	"net/url"
	"strings"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/health"
	"github.com/kelpie/kelpie/internal/spelling"
)

// describer gives what one state of the catalog knows of volumes and snapshots.
type describer struct {
	health.Lineage
	state *catalog.State
	uris  func(export string) []string
}

func (a *Admin) describer(s *catalog.State) describer {
	return describer{health.NewLineage(s), s, a.exportURIs(s.Nodes[a.node.Self].Address)}
}

func (d describer) volume(v *catalog.Volume) api.Volume {
	scheme := d.state.Policies[v.Policy].Scheme
	described := api.Volume{
		Name: v.Name, ID: uint64(v.ID), Policy: scheme.String(), Scheme: spelling.Of(scheme),
		Created: v.Created, Writer: writerOf(d.state, v), Unnamed: health.Unnamed(v), URIs: []string{},
		Parent: d.Parent(&v.View), CloneCount: len(d.Clones(v, v.Snapshots...)), Limits: limitsOf(v),
	}
	if described.Unnamed == "" {
		described.SizeBytes, described.URIs = v.Size, d.uris(v.Name)
	}
	// While it receives a snapshot, a volume has room for one of any size.
	if v.Load != nil && v.Load.Base != 0 {
		described.SizeBytes = v.Snapshot(v.Load.Base).Size
	}
	for _, snap := range v.Snapshots {
		if !snap.Deleted {
			described.SnapshotCount++
		}
	}
	return described
}

func (d describer) snapshots(v *catalog.Volume) []api.Snapshot {
	all := []api.Snapshot{}
	for _, snap := range v.Snapshots {
		if !snap.Deleted {
			all = append(all, d.snapshot(v, snap))
		}
	}
	return all
}

func (d describer) snapshot(v *catalog.Volume, snap *catalog.Snapshot) api.Snapshot {
	name := api.SnapshotName{Volume: v.Name, Name: snap.Name}
	return api.Snapshot{
		SnapshotName: name, ID: string(snap.ID), SizeBytes: snap.Size, Created: snap.Created,
		Parent: d.Parent(&snap.View), Clones: d.Clones(v, snap), URIs: d.uris(name.String()),
	}
}

// exportURIs returns what makes the NBD URIs of an export on this node, which is at nodeAddress.
func (a *Admin) exportURIs(nodeAddress string) func(export string) []string {
	// NBD clients read "+" as itself, and people read "/" best as itself.
	socket := strings.NewReplacer("%2F", "/", "+", "%20").Replace(url.QueryEscape(a.node.NBDSocket))
	server := a.serverURI(nodeAddress)
	return func(export string) []string {
		local := "nbd+unix:///" + export + "?socket=" + socket
		if server == "" {
			return []string{local}
		}
		return []string{local, server + "/" + export}
	}
}

// serverURI returns the URI of this node's NBD port, or "" if it has none.
func (a *Admin) serverURI(nodeAddress string) string {
	host, port, err := net.SplitHostPort(a.node.NBDAddress)
	if err != nil {
		return ""
	}
	if host == "" || net.ParseIP(host).IsUnspecified() {
		host, _, _ = net.SplitHostPort(nodeAddress)
	}
	scheme := "nbd://"
	if a.node.NBDTLS {
		scheme = "nbds://"
	}
	return scheme + net.JoinHostPort(host, port)
}

func writerOf(s *catalog.State, v *catalog.Volume) *api.User {
	if v.Writer == nil {
		return nil
	}
	return &api.User{Client: v.Writer.Client.Name, Node: s.Nodes[v.Writer.Node].Name}
}
