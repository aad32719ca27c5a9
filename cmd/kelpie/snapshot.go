package main

import (
	"cmp"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/units"
)

func snapshotCommand() *cli.Command {
	return family("snapshot", "take, compare, restore and back up snapshots",
		reporting(cli.Command{
			Name: "create", ArgsUsage: "NAME@SNAP...",
			Usage: "take snapshots of volumes, all at one instant",
			Description: help("The volumes may be in use. A snapshot holds what a power cut at that instant would have left,\n"+
				"and is served as the read-only NBD export NAME@SNAP.\n"+
				"With --domain, give only SNAP: it is taken of all that libvirt domain's volumes, with the guest's\n"+
				"file systems frozen if it has an agent.",
				"kelpie snapshot create db@monday", "kelpie snapshot create db@monday db-log@monday", "kelpie snapshot create --domain vm1 monday"),
			Flags: snapshotDomainFlags(),
		}, createSnapshots),
		reporting(cli.Command{
			Name: "list", ArgsUsage: "NAME",
			Usage:       "list a volume's snapshots",
			Description: help("The oldest comes first.", "kelpie snapshot list db"),
		}, onVolume(listSnapshots)),
		reporting(cli.Command{
			Name: "delete", ArgsUsage: "NAME@SNAP",
			Usage: "delete a snapshot",
			Description: help("Its clones stay intact. It is refused while a client has the snapshot open.",
				"kelpie snapshot delete db@monday --yes"),
			Flags: []cli.Flag{yesFlag()},
		}, onSnapshot(deleteSnapshot)),
		reporting(cli.Command{
			Name: "rollback", ArgsUsage: "NAME@SNAP",
			Usage: "return a volume to one of its snapshots",
			Description: help("Every snapshot is kept, the later ones too. It is refused while the volume is in use.",
				"kelpie snapshot rollback db@monday --yes"),
			Flags: []cli.Flag{yesFlag()},
		}, onSnapshot(rollBack)),
		snapshotDiffCommand(), snapshotSendCommand(), snapshotReceiveCommand(),
	)
}

// parseExport reads NAME or NAME@SNAP. The first leaves Name empty.
func parseExport(text string) (api.SnapshotName, error) {
	volume, snapshot, frozen := strings.Cut(text, "@")
	err := catalog.CheckName("volume", volume)
	if frozen {
		err = cmp.Or(err, catalog.CheckName("snapshot", snapshot))
	}
	return api.SnapshotName{Volume: volume, Name: snapshot}, asUsage(err)
}

// parseSnapshot reads NAME@SNAP.
func parseSnapshot(text string) (api.SnapshotName, error) {
	name, err := parseExport(text)
	if err == nil && name.Name == "" {
		err = usagef("%q names a volume, and a snapshot is needed\nWrite it as %[1]s@SNAP. See: kelpie snapshot --help", text)
	}
	return name, err
}

// onSnapshot runs an action on the snapshot that the first argument names.
func onSnapshot(action func(in invocation, name api.SnapshotName) error) func(invocation) error {
	return func(in invocation) error {
		name, err := parseSnapshot(in.Args().First())
		if err != nil {
			return err
		}
		return action(in, name)
	}
}

func createSnapshots(in invocation) error {
	if in.IsSet("domain") {
		return snapshotDomain(in)
	}
	if in.IsSet("no-freeze") || in.IsSet("libvirt") {
		return usagef("--no-freeze and --libvirt go only with --domain")
	}
	var q api.NewSnapshots
	for _, text := range in.Args().Slice() {
		name, err := parseSnapshot(text)
		if err != nil {
			return err
		}
		q.Snapshots = append(q.Snapshots, name)
	}
	snapshots, err := call(in, api.CreateSnapshots, q)
	if err != nil {
		return err
	}
	return in.report(snapshots, func(w io.Writer) { writeCreated(w, snapshots) })
}

func writeCreated(w io.Writer, snapshots []api.Snapshot) {
	for _, s := range snapshots {
		fmt.Fprintf(w, "Created snapshot %v, read-only at %s\n", s.SnapshotName, strings.Join(s.URIs, " and "))
	}
}

func listSnapshots(in invocation, name string) error {
	snapshots, err := call(in, api.ListSnapshots, api.VolumeName{Name: name})
	if err != nil {
		return err
	}
	return in.report(snapshots, func(w io.Writer) {
		row(w, "NAME", "SIZE", "CREATED", "PARENT", "CLONES")
		for _, s := range snapshots {
			row(w, s.SnapshotName, units.Size(s.SizeBytes), s.Created.Local().Format(time.RFC3339), describeParent(s.Parent), len(s.Clones))
		}
	})
}

func deleteSnapshot(in invocation, name api.SnapshotName) error {
	if err := in.confirm(fmt.Sprintf("deleting snapshot %v cannot be undone; any clones of it stay intact", name)); err != nil {
		return err
	}
	answer, err := call(in, api.DeleteSnapshot, name)
	if err != nil {
		return err
	}
	return in.reportf(answer, "Deleted snapshot %v.", name)
}

func rollBack(in invocation, name api.SnapshotName) error {
	if err := in.confirm(fmt.Sprintf("rolling back to %v destroys what volume %q holds now, unless a snapshot has it", name, name.Volume)); err != nil {
		return err
	}
	answer, err := call(in, api.RollBack, name)
	if err != nil {
		return err
	}
	return in.reportf(answer, "Rolled volume %q back to snapshot %q.", name.Volume, name.Name)
}
