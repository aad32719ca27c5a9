package main

import "github.com/urfave/cli/v2"

func snapshotCommand() *cli.Command {
	return family("snapshot", "take, compare, restore and back up snapshots")
}
