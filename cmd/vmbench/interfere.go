package main

import (
	"context"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/internal/cmdline"
	"github.com/kelpie/kelpie/vmbench"
)

func interfereCommand() *cli.Command {
	return measuring(cli.Command{
		Name:  "interfere",
		Usage: "measure one volume's rate alone, and beside busy neighbours",
		Description: cmdline.Help("It reports pressure: (alone - shared) / alone. By default the subject reads 4 KiB at random, and\n"+
			"its neighbour writes 1 MiB blocks flat out. It needs no guest, and no image.",
			"vmbench interfere", "vmbench interfere --limit-bandwidth 10%",
			"vmbench interfere --neighbours 1,2,4 --block-size 64K --writes 30 --random 100"),
		Flags: slices.Concat(
			[]cli.Flag{flag("neighbours", "1", "a `LIST` of how many neighbours to try")},
			workloadFlags("", "a neighbour's", "1M", "100", "0", "8"),
			workloadFlags("subject-", "the subject's", "4K", "0", "100", "8"),
			[]cli.Flag{
				flag("limit-bandwidth", "", "hold each neighbour to `SIZE` a second, or to a share of its own rate such as 10%"),
				flag("limit-iops", "", "hold each neighbour to `N` requests a second"),
				flag("size", "256M", "fill and use `SIZE` of each disk"),
				flag("time", "10s", "the `DURATION` of each measurement"),
			},
		),
	}, func(f *flags, common vmbench.Options) func(context.Context) error {
		o := vmbench.InterfereOptions{
			Options: common, Neighbours: f.numbers("neighbours"), Subject: f.workload("subject-"), Neighbour: f.workload(""),
			Size: f.size("size"), Time: f.duration("time"), Limit: f.limit(),
		}
		return func(ctx context.Context) error { return vmbench.Interfere(ctx, o) }
	})
}

func (f *flags) limit() (l vmbench.Limit) {
	if f.IsSet("limit-iops") {
		l.IOPS = int64(f.number("limit-iops"))
	}
	if strings.HasSuffix(f.String("limit-bandwidth"), "%") {
		l.Percent = f.percent("limit-bandwidth")
	} else if f.IsSet("limit-bandwidth") {
		l.BytesPerSecond = f.size("limit-bandwidth")
	}
	return l
}
