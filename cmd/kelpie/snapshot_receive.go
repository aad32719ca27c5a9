package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/image"
	"github.com/kelpie/kelpie/internal/units"
	"github.com/kelpie/kelpie/snapshot"
)

func snapshotReceiveCommand() *cli.Command {
	return reporting(cli.Command{
		Name: "receive", ArgsUsage: "NAME",
		Usage: "restore a snapshot from a backup stream on standard input",
		Description: help("A full stream makes the volume NAME. An incremental one needs NAME to have its base snapshot, to be\n"+
			"unchanged since, and not to be in use. Nothing changes unless the whole stream is good.",
			"kelpie snapshot receive db < db-monday.kelpie"),
		Flags: defaultSchemeFlags(),
	}, onVolume(receiveSnapshot))
}

// received is what a restore reports.
type received struct {
	api.Volume
	Snapshot *snapshot.Label `json:"snapshot"`
	Base     *snapshot.Label `json:"base"`
}

func receiveSnapshot(in invocation, name string) error {
	scheme, err := in.scheme()
	if err != nil {
		return err
	}
	if err := refuseTerminal(in.App.Reader, "input", "Give it a stream, as in: kelpie snapshot receive "+name+" < FILE"); err != nil {
		return err
	}
	ctx, stop := interruptible(in.Context.Context)
	defer stop()
	r, err := in.restore(ctx, api.Destination{Name: name, Scheme: scheme})
	if err != nil {
		return transferError(ctx, adviseOnStream(err), "nothing was received", "nothing was changed")
	}
	what := "a new volume"
	if r.Base != nil {
		what = fmt.Sprintf("the changes since %q to a volume", r.Base.Name)
	}
	return in.reportf(r, "Received snapshot %s@%s: %s of %s, with %s.", name, r.Snapshot.Name, what, units.Size(r.SizeBytes), r.Policy)
}

func (in invocation) restore(ctx context.Context, q api.Destination) (r received, err error) {
	input, stopInput := context.WithCancelCause(ctx)
	defer stopInput(nil)
	stream, err := snapshot.NewReader(image.Interruptible(input, in.App.Reader))
	if err != nil {
		return r, err
	}
	if r.Snapshot, r.Base = stream.Header().Snapshot, stream.Header().Base; r.Snapshot == nil {
		return r, errors.New("the stream names no snapshot")
	}
	if r.Base == nil {
		q.Scheme = cmp.Or(q.Scheme, defaultScheme)
	}
	meter := in.transferMeter()
	defer meter.clear()
	r.Volume, err = api.LoadVolume.Call(ctx, in.client(), q, func(ctx context.Context, w io.Writer) error {
		// A refusal is not to wait for a sender that is silent.
		defer context.AfterFunc(ctx, func() { stopInput(context.Cause(ctx)) })()
		return meter.relay("receiving", stream, w, false)
	})
	return r, err
}

func adviseOnStream(err error) error {
	var advice string
	switch {
	case errors.Is(err, snapshot.ErrFormat):
		advice = "Give it the output of kelpie snapshot send. For a disk image, use: kelpie volume import"
	case errors.Is(err, snapshot.ErrVersion):
		advice = "Upgrade kelpie on this host."
	case errors.Is(err, snapshot.ErrTruncated):
		advice = "See whether the sender failed or the copy is incomplete, and send it again."
	case errors.Is(err, snapshot.ErrDamaged):
		advice = "Use another copy, or send it again. Streams must be received one at a time."
	default:
		return err
	}
	return fmt.Errorf("%w\n%s", err, advice)
}
