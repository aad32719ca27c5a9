package main

import (
	"cmp"
	"fmt"
	"io"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/units"
)

func volumeListCommand() *cli.Command {
	return reporting(cli.Command{
		Name:  "list",
		Usage: "list the volumes",
		Description: help("USED is the data with the volume's snapshots, and without its parent, further copies or parity.",
			"kelpie volume list"),
		Flags: []cli.Flag{switchFlag("all", "also list the volumes being imported, and the deleted ones that clones still need")},
	}, listVolumes)
}

func volumeInfoCommand() *cli.Command {
	return reporting(cli.Command{
		Name: "info", ArgsUsage: "NAME",
		Usage:       "show a volume's size, space, snapshots, clients and NBD URIs",
		Description: help("The URIs are those of the node that is asked.", "kelpie volume info db"),
	}, onVolume(showVolume))
}

func listVolumes(in invocation) error {
	route := api.ListVolumes
	if in.Bool("all") {
		route = api.ListAllVolumes
	}
	volumes, err := call(in, route, api.None{})
	if err != nil {
		return err
	}
	return in.report(volumes, func(w io.Writer) {
		row(w, "NAME", "SIZE", "USED", "POLICY", "PARENT", "SNAPSHOTS", "CLONES", "WRITER", "URI")
		for _, v := range volumes {
			size, uri := "-", "-"
			if v.Unnamed == "" {
				size, uri = units.Size(v.SizeBytes), v.URIs[0]
			}
			row(w, v.Unnamed.Qualify(v.Name), size, units.Size(v.UsedBytes), v.Policy,
				describeParent(v.Parent), v.SnapshotCount, v.CloneCount, describeWriter(v), uri)
		}
	})
}

func showVolume(in invocation, name string) error {
	v, err := call(in, api.GetVolume, api.VolumeName{Name: name})
	if err != nil {
		return err
	}
	return in.report(v, func(w io.Writer) {
		row(w, "name:", v.Name)
		row(w, "size:", fmt.Sprintf("%s (%d bytes)", units.Size(v.SizeBytes), v.SizeBytes))
		row(w, "policy:", v.Policy)
		row(w, "used:", describeUse(v.Volume))
		row(w, "limits:", describeLimits(v.Limits))
		row(w, "created:", v.Created.Local().Format(time.RFC3339))
		writeLineage(w, v)
		row(w, "writer:", describeWriter(v.Volume))
		for _, client := range v.Clients {
			row(w, "client:", client)
		}
		for _, uri := range v.URIs {
			row(w, "uri:", uri)
		}
		if v.Unvouched.Bytes > 0 {
			row(w, "unvouched:", v.Unvouched)
		}
		for _, inherited := range v.InheritedUnvouched {
			row(w, "unvouched:", fmt.Sprintf("from %s: %v", inherited.Subject(), inherited.Ranges))
		}
	})
}

func writeLineage(w io.Writer, v api.VolumeInfo) {
	var snapshots []string
	for _, s := range v.Snapshots {
		snapshots = append(snapshots, s.Name)
	}
	row(w, "parent:", describeParent(v.Parent))
	row(w, "snapshots:", cmp.Or(units.List(snapshots), "none"))
	row(w, "clones:", cmp.Or(units.List(v.Clones), "none"))
}

func describeUse(v api.Volume) string {
	parts := "copies"
	if v.EC != "" {
		parts = "shards"
	}
	return fmt.Sprintf("%s (%s in all %s)", units.Size(v.UsedBytes), units.Size(v.StoredBytes), parts)
}

func describeParent(p *api.Parent) string {
	if p == nil {
		return "none"
	}
	return p.String()
}

func describeWriter(v api.Volume) string {
	if v.Writer == nil {
		return "none"
	}
	return v.Writer.String()
}
