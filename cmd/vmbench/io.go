package main

import (
	"context"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/internal/cmdline"
	"github.com/kelpie/kelpie/vmbench"
)

func ioCommand() *cli.Command {
	return measuring(cli.Command{
		Name:  "io",
		Usage: "run fio in all the guests of a fleet at once",
		Description: cmdline.Help("The image needs fio and QEMU's guest agent. Each guest fills /vmbench.fio, and then uses it\n"+
			"with direct I/O.",
			"vmbench io --image guest@v1 --vms 1,2,4",
			"vmbench io --image guest@v1 --block-size 1M --writes 100 --random 0 --backends thin,qcow2"),
		Flags: slices.Concat(guestFlags("1,2,4", "agent"), workloadFlags("", "a guest's", "4K", "30", "100", "16"), []cli.Flag{
			flag("size", "64M", "the `SIZE` of each guest's file"),
			flag("time", "10s", "run fio for `DURATION`"),
		}),
	}, func(f *flags, common vmbench.Options) func(context.Context) error {
		o := vmbench.IOOptions{BootOptions: f.boot(common), Workload: f.workload(""), Size: f.size("size"), Time: f.duration("time")}
		return func(ctx context.Context) error { return vmbench.IO(ctx, o) }
	})
}
