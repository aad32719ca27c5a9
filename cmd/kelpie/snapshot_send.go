package main

import (
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/snapshot"
)

func snapshotSendCommand() *cli.Command {
	return command(cli.Command{
		Name: "send", ArgsUsage: "NAME@SNAP",
		Usage: "write a snapshot to standard output, as a backup stream",
		Description: help("The stream is compressed and checksummed. kelpie snapshot receive restores it, in any cluster.",
			"kelpie snapshot send db@monday > db-monday.kelpie",
			"kelpie snapshot send db@tuesday --from monday | ssh backup kelpie snapshot receive db"),
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "from", Usage: "send only what differs from the volume's snapshot `SNAP`"}, dirFlag(),
		},
	}, onSnapshot(sendSnapshot))
}

func sendSnapshot(in invocation, name api.SnapshotName) error {
	q := api.Source{Name: name.String(), From: strings.TrimPrefix(strings.TrimPrefix(in.String("from"), name.Volume+"@"), "@")}
	if strings.Contains(q.From, "@") {
		return usagef("--from %s is not a snapshot of volume %q\nA stream holds the changes between two snapshots of one volume.", q.From, name.Volume)
	}
	if err := catalog.CheckName("snapshot", q.From); err != nil && in.IsSet("from") {
		return usagef("--from: %w", err)
	}
	if err := refuseTerminal(in.App.Writer, "output", "Redirect it to a file, or pipe it to: kelpie snapshot receive NAME"); err != nil {
		return err
	}
	meter := in.transferMeter()
	defer meter.clear()
	ctx := in.Context.Context
	err := in.download(ctx, q, func(stream *snapshot.Reader) error { return meter.relay("sending", stream, in.App.Writer, true) })
	if err == nil {
		err = syncOutput(in.App.Writer)
	}
	return transferError(ctx, err, "cannot write the stream", "the stream is not complete")
}
