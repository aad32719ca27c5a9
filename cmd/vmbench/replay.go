package main

import (
	"context"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/internal/cmdline"
	"github.com/kelpie/kelpie/vmbench"
)

func replayCommand() *cli.Command {
	return measuring(cli.Command{
		Name:  "replay",
		Usage: "play one real boot's requests on many clones, with no guests",
		Description: cmdline.Help("It measures the storage alone. It boots one VM to record, and keeps its requests as trace.json.",
			"vmbench replay --image guest@v1 --vms 1,96,1000 --out replays",
			"vmbench replay --image guest@v1 --vms 96 --trace replays/trace.json --ceph /etc/ceph/ceph.conf"),
		Flags: append(guestFlags("1,8,96", "ping"), flag("trace", "", "play `FILE`, from an earlier run, and boot no VM")),
	}, func(f *flags, common vmbench.Options) func(context.Context) error {
		o := vmbench.ReplayOptions{BootOptions: f.boot(common), Trace: f.String("trace")}
		return func(ctx context.Context) error { return vmbench.Replay(ctx, o) }
	})
}
