package main

import (
	"io"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/units"
)

func diskCommand() *cli.Command {
	const naming = "\nDISK is a disk's id, or NODE:PATH."
	return family("disk", "list, drain and remove disks",
		reporting(cli.Command{
			Name:        "list",
			Usage:       "list the disks",
			Description: help("To add a disk, restart its node with one more --disk.", "kelpie disk list"),
		}, listDisks),
		reporting(cli.Command{
			Name: "drain", ArgsUsage: "DISK",
			Usage:       "move all data off a disk",
			Description: help(drainHelp+naming, "kelpie disk drain n2:/mnt/ssd1"),
			Flags:       []cli.Flag{cancelFlag()},
		}, onDisk(drain)),
		reporting(cli.Command{
			Name: "remove", ArgsUsage: "DISK",
			Usage:       "take a disk out of the cluster for good",
			Description: help(removeHelp+naming, "kelpie disk remove n2:/mnt/ssd1 --yes"),
			Flags:       []cli.Flag{yesFlag()},
		}, onDisk(remove)),
	)
}

// onDisk runs an action on the disk that the first argument names.
func onDisk(action func(invocation, member) error) func(invocation) error {
	return func(in invocation) error {
		name := in.Args().First()
		if name == "" {
			return usagef("the disk's name is empty\nName one by its id or as NODE:PATH. See: kelpie disk list")
		}
		return action(in, member{api.Member{Disk: name}, "disk", name})
	}
}

func listDisks(in invocation) error {
	disks, err := call(in, api.ListDisks, api.None{})
	if err != nil {
		return err
	}
	return in.report(disks, func(w io.Writer) {
		row(w, "ID", "NODE", "PATH", "GROUPS", "USED", "SIZE", "STATE")
		for _, d := range disks {
			used, state := units.Size(d.UsedBytes), describeState(d.State, d.Mode)
			if d.State == api.Down {
				used, state = "-", state+": "+d.Fault
			} else if d.Full {
				state += ", full"
			}
			row(w, d.ID, d.Node, d.Path, d.Groups, used, units.Size(d.SizeBytes), state)
		}
	})
}
