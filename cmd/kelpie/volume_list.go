package main

import (
	"fmt"
	"io"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/internal/api"
	"github.com/kelpie/kelpie/internal/units"
)

func volumeListCommand() *cli.Command {
	return reporting(cli.Command{
		Name:        "list",
		Usage:       "list the volumes",
		Description: help("USED is the data in one copy.", "kelpie volume list"),
	}, listVolumes)
}

func volumeInfoCommand() *cli.Command {
	return reporting(cli.Command{
		Name: "info", ArgsUsage: "NAME",
		Usage:       "show a volume's size, space, clients and NBD URIs",
		Description: help("The URIs are those of the node that is asked.", "kelpie volume info db"),
	}, onVolume(showVolume))
}

func listVolumes(in invocation) error {
	volumes, err := call(in, api.ListVolumes, api.None{})
	if err != nil {
		return err
	}
	return in.report(volumes, func(w io.Writer) {
		row(w, "NAME", "SIZE", "USED", "POLICY", "WRITER", "URI")
		for _, v := range volumes {
			row(w, v.Name, units.Size(v.SizeBytes), units.Size(v.UsedBytes), v.Policy, describeWriter(v), v.URIs[0])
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
		row(w, "used:", fmt.Sprintf("%s (%s in all copies)", units.Size(v.UsedBytes), units.Size(v.StoredBytes)))
		row(w, "created:", v.Created.Local().Format(time.RFC3339))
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
	})
}

func describeWriter(v api.Volume) string {
	if v.Writer == nil {
		return "none"
	}
	return v.Writer.String()
}
