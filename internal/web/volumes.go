package web

import (
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/ids"
)

// A list of volumes is kept for longer the more work it was.
const (
	listLife      = 2 * time.Second
	listLifeEvery = 300 * time.Microsecond
)

type volumesPage struct {
	Volumes []volume `json:"volumes"`
	// Refusal says why there is no list.
	Refusal string `json:"refusal,omitempty"`
}

// volume is one line of the dashboard's tree.
type volume struct {
	ID        uint64      `json:"id"`
	Name      string      `json:"name"`
	Unnamed   api.Unnamed `json:"unnamed,omitempty"`
	Policy    string      `json:"policy"`
	Size      int64       `json:"size"`
	Used      int64       `json:"used"`
	Snapshots int         `json:"snapshots"`
	// Gateway is the node of its writer.
	Gateway string `json:"gateway,omitempty"`
	// A clone reads from the snapshot Origin of the volume Parent.
	Parent ids.Volume `json:"parent,omitempty"`
	Origin string     `json:"origin,omitempty"`
}

func (s *site) listVolumes() (document, time.Duration) {
	page := volumesPage{Volumes: []volume{}}
	if m := s.Member(); m != nil {
		if all, err := m.AllVolumes(s.ctx); err != nil {
			page.Refusal = err.Error()
		} else {
			page.Volumes = describeVolumes(all, m.ParentOf)
		}
	}
	return encode(page), listLife + time.Duration(len(page.Volumes))*listLifeEvery
}

func describeVolumes(all []api.Volume, parentOf func(ids.Volume) ids.Volume) []volume {
	lines := make([]volume, len(all))
	for i, v := range all {
		lines[i] = volume{ID: v.ID, Name: v.Name, Unnamed: v.Unnamed, Policy: v.Policy, Size: v.SizeBytes, Used: v.UsedBytes, Snapshots: v.SnapshotCount}
		if v.Writer != nil {
			lines[i].Gateway = v.Writer.Node
		}
		if v.Parent != nil {
			lines[i].Parent, lines[i].Origin = parentOf(ids.Volume(v.ID)), v.Parent.Name
			if v.Parent.Deleted {
				lines[i].Origin = api.Deleted.Qualify(v.Parent.Name)
			}
		}
	}
	return lines
}
