package main

import (
	"fmt"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/units"
)

func volumeCloneCommand() *cli.Command {
	return reporting(cli.Command{
		Name: "clone", ArgsUsage: "NAME@SNAP NEW",
		Usage: "make volumes that start as a snapshot",
		Description: help("A clone copies nothing, and stores only the blocks that are written to it. It stays intact\n"+
			"if the snapshot or its volume is deleted. A fleet is made whole or not at all.\n"+
			"A clone's policy covers what is written to it, and the rest once it is flattened.",
			"kelpie volume clone debian@v1 web", "kelpie volume clone debian@v1 vm --count 100"),
		Flags: append(schemeFlags("as the snapshot's volume"),
			&cli.StringFlag{Name: "count", Usage: "make a fleet of `N` clones, named NEW-1 to NEW-N"},
		),
	}, onSnapshot(cloneVolume))
}

func volumeFlattenCommand() *cli.Command {
	return reporting(cli.Command{
		Name: "flatten", ArgsUsage: "NAME",
		Usage: "copy a parent's data into a clone, and part the two",
		Description: help("The clone may be in use. If it is interrupted, run it again.",
			"kelpie volume flatten web"),
	}, onVolume(flattenVolume))
}

func cloneVolume(in invocation, parent api.SnapshotName) (err error) {
	q := api.NewClones{Parent: parent}
	if q.Name, err = in.name(1, "volume"); err != nil {
		return err
	}
	if q.Count, err = in.optionalNumber("count", api.MaxFleet); err != nil {
		return err
	}
	if q.Scheme, err = in.scheme(); err != nil {
		return err
	}
	clones, err := call(in, api.CloneVolume, q)
	if err != nil {
		return err
	}
	first, last := clones[0], clones[len(clones)-1]
	if len(clones) > 1 {
		return in.reportf(clones, "Cloned %v as %d volumes, %q to %q, of %s with %s.",
			parent, len(clones), first.Name, last.Name, units.Size(first.SizeBytes), first.Policy)
	}
	return in.reportf(clones, "Cloned %v as volume %q of %s, with %s, at %s",
		parent, first.Name, units.Size(first.SizeBytes), first.Policy, strings.Join(first.URIs, " and "))
}

func flattenVolume(in invocation, name string) error {
	r, err := api.FlattenVolume.Call(in.Context.Context, in.client(), api.VolumeName{Name: name}, func(p api.Progress) error {
		in.progress(fmt.Sprintf("flattening: %d%%, %d of %s", 100*p.Done/max(p.Total, 1), p.Done, units.Count(p.Total, "object")))
		return nil
	})
	in.progress("")
	if err != nil {
		return err
	}
	text := fmt.Sprintf("Volume %q has no parent, so there was nothing to do.", name)
	if r.FormerParent != nil {
		text = fmt.Sprintf("Flattened volume %q: it no longer reads from %v.", name, r.FormerParent)
	}
	if len(r.Snapshots) > 0 {
		text += "\nIts earlier snapshots keep their parent until they are deleted: " + units.List(r.Snapshots)
	}
	return in.reportf(r, "%s", text)
}
