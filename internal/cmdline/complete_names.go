package cmdline

import (
	"context"
	"strings"
	"time"

	"github.com/kelpie/kelpie/api"
)

// namesPatience is how long a frozen node may hold up a shell. One that has no
// quorum answers in about a second.
const namesPatience = 1500 * time.Millisecond

// names asks the node at dir what may stand for a placeholder, after some
// arguments. If there is no answer, there are no names.
func names(ctx context.Context, dir, placeholder, typed string, arguments []string) []string {
	if dir == "" {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, namesPatience)
	defer cancel()
	client := api.Client{Dir: dir}
	switch {
	case placeholder == "NODE":
		return list(ctx, client, api.ListNodes, api.None{}, func(n api.Node) string { return n.Name })
	case placeholder == "DISK":
		return list(ctx, client, api.ListDisks, api.None{}, func(d api.Disk) string { return d.Node + ":" + d.Path })
	case placeholder == "SNAP" && len(arguments) > 0:
		volume, _, _ := strings.Cut(arguments[0], "@")
		return list(ctx, client, api.ListSnapshots, api.VolumeName{Name: volume}, func(s api.Snapshot) string { return s.Name })
	case placeholder == "VOLUME":
		return volumes(ctx, client, "")
	case strings.Contains(placeholder, "@"):
		return exports(ctx, client, placeholder, typed)
	}
	return nil
}

// exports completes the volume first, and then its snapshot.
func exports(ctx context.Context, client api.Client, placeholder, typed string) []string {
	volume, _, atSnapshot := strings.Cut(typed, "@")
	switch {
	case atSnapshot && placeholder == "VOLUME@":
		return nil
	case atSnapshot:
		return list(ctx, client, api.ListSnapshots, api.VolumeName{Name: volume}, api.Snapshot.String)
	case strings.Contains(placeholder, "[@"):
		return volumes(ctx, client, "")
	}
	return volumes(ctx, client, "@")
}

func volumes(ctx context.Context, client api.Client, suffix string) []string {
	return list(ctx, client, api.ListVolumes, api.None{}, func(v api.Volume) string { return v.Name + suffix })
}

func list[Q, Item any](ctx context.Context, client api.Client, route api.Route[Q, []Item], q Q, name func(Item) string) (all []string) {
	items, _ := route.Call(ctx, client, q)
	for _, item := range items {
		all = append(all, name(item))
	}
	return all
}
