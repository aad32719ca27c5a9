package main

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/units"
)

func volumeCommand() *cli.Command {
	return family("volume", "create, inspect and change volumes",
		reporting(cli.Command{
			Name: "create", ArgsUsage: "NAME SIZE",
			Usage: "create an empty volume",
			Description: help("It takes no space until it is written. Each copy, or shard, is kept in another zone.",
				"kelpie volume create db 100G", "kelpie volume create scratch 1.5T --copies 2", "kelpie volume create archive 10T --ec 4+2"),
			Flags: defaultSchemeFlags(),
		}, onVolume(createVolume)),
		volumeListCommand(), volumeInfoCommand(), volumeCloneCommand(), volumeFlattenCommand(),
		reporting(cli.Command{
			Name: "rename", ArgsUsage: "OLD NEW",
			Usage: "give a volume another name",
			Description: help("Its clients stay connected, but need the new name to connect again.",
				"kelpie volume rename db db-old"),
		}, onVolume(renameVolume)),
		volumeResizeCommand(),
		reporting(cli.Command{
			Name: "delete", ArgsUsage: "NAME",
			Usage: "delete a volume and its snapshots",
			Description: help("Its clones stay intact. It is refused while a client has the volume or a snapshot of it open.",
				"kelpie volume delete db --yes"),
			Flags: []cli.Flag{yesFlag()},
		}, onVolume(deleteVolume)),
		reporting(cli.Command{
			Name: "release", ArgsUsage: "NAME",
			Usage: "fence a volume's writer, so that another client can write",
			Description: help("The writer's later writes fail. A writer whose host has died needs no release.",
				"kelpie volume release db --yes"),
			Flags: []cli.Flag{yesFlag()},
		}, onVolume(releaseVolume)),
		volumeImportCommand(), volumeExportCommand(), volumeLimitCommand(),
		volumeXMLCommand(), volumeAttachCommand(), volumeDetachCommand(),
	)
}

// onVolume runs an action on the volume that the first argument names.
func onVolume(action func(in invocation, name string) error) func(invocation) error {
	return func(in invocation) error {
		name, err := in.name(0, "volume")
		if snapshot, other := parseSnapshot(name); other == nil {
			return usagef("%v names a snapshot, and a volume is needed\nWrite it as %s, or see: kelpie snapshot --help", snapshot, snapshot.Volume)
		}
		if err != nil {
			return err
		}
		return action(in, name)
	}
}

func parseVolumeSize(text string) (int64, error) {
	size, err := units.ParseSize(text)
	switch {
	case err != nil:
		return 0, asUsage(err)
	case size == 0:
		return 0, usagef("the size cannot be 0")
	case size > catalog.MaxVolumeSize:
		return 0, asUsage(catalog.CheckSize(size))
	}
	return size, nil
}

func createVolume(in invocation, name string) error {
	size, err := parseVolumeSize(in.Args().Get(1))
	if err != nil {
		return err
	}
	scheme, err := in.scheme()
	if err != nil {
		return err
	}
	v, err := call(in, api.CreateVolume, api.NewVolume{Name: name, SizeBytes: size, Scheme: cmp.Or(scheme, defaultScheme)})
	if err != nil {
		return err
	}
	return in.reportf(v, "Created volume %q of %s, with %s, at %s", v.Name, units.Size(v.SizeBytes), v.Policy, strings.Join(v.URIs, " and "))
}

func renameVolume(in invocation, name string) error {
	newName, err := in.name(1, "volume")
	if err != nil {
		return err
	}
	v, err := call(in, api.RenameVolume, api.Rename{Name: name, NewName: newName})
	if err != nil {
		return err
	}
	return in.reportf(v, "Renamed volume %q to %q.", name, v.Name)
}

func deleteVolume(in invocation, name string) error {
	if err := in.confirm(fmt.Sprintf("deleting volume %q destroys its data and all its snapshots for good; any clones stay intact", name)); err != nil {
		return err
	}
	answer, err := call(in, api.DeleteVolume, api.VolumeName{Name: name})
	if err != nil {
		return err
	}
	return in.reportf(answer, "Deleted volume %q.", name)
}

func releaseVolume(in invocation, name string) error {
	if err := in.confirm(fmt.Sprintf("releasing volume %q makes every later write of its present writer fail", name)); err != nil {
		return err
	}
	done := in.busy("releasing")
	r, err := call(in, api.ReleaseVolume, api.VolumeName{Name: name})
	done()
	if err != nil {
		return err
	}
	text := fmt.Sprintf("Volume %q has no writer.", name)
	if r.Fenced != nil {
		text = fmt.Sprintf("Released volume %q from %v.", name, r.Fenced)
	}
	if !r.Settled {
		text += "\nIts last writes are not settled yet, so the next writer may have to wait. See: kelpie status"
	}
	return in.reportf(r, "%s", text)
}
