package main

import (
	"cmp"
	"fmt"
	"io"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/units"
)

const benchLegend = `
FILL and SEQREAD move 1 MiB at a time, in order. The rest are IOPS of 4 KiB at random,
with 1 or 16 in flight. Writes to the volume and the disks are durable. The volume may
be read from the page cache. The disks bypass it, and work all at once.
`

func benchCommand() *cli.Command {
	return reporting(cli.Command{
		Name:  "bench",
		Usage: "measure a scratch volume, beside the disks and links under it",
		Description: help("It touches no other data, and removes what it wrote even if it is interrupted. It does slow\n"+
			"guests while it runs. It refuses a cluster that is not healthy, or is short of space.",
			"kelpie bench", "kelpie bench --ec 4+2 --size 4G --duration 10s"),
		Flags: append(defaultSchemeFlags(),
			&cli.StringFlag{Name: "size", Value: "256M", DefaultText: "256M", Usage: "the scratch volume's `SIZE`"},
			&cli.StringFlag{Name: "duration", Value: "2s", DefaultText: "2s", Usage: "run each workload on it for `DURATION`, up to 1m"},
		),
	}, bench)
}

func bench(in invocation) error {
	size, err := in.size("size")
	if err != nil {
		return err
	}
	length, err := in.duration("duration")
	if err != nil {
		return err
	}
	scheme, err := in.scheme()
	if err != nil {
		return err
	}
	q := api.BenchRequest{SizeBytes: size, Seconds: length.Seconds(), Scheme: cmp.Or(scheme, defaultScheme)}
	r, err := api.Bench.Call(in.Context.Context, in.client(), q, func(step string) error {
		in.progress("measuring: " + step)
		return nil
	})
	in.progress("")
	if api.Is(err, api.Invalid) {
		return asUsage(err)
	} else if err != nil {
		return err
	}
	return in.report(r, func(w io.Writer) { writeBench(w, r) })
}

func writeBench(w io.Writer, r api.BenchResult) {
	speeds := func(what string, s api.Speed) {
		row(w, what, units.Size(s.FillBytesPerSecond)+"/s", units.Size(s.SeqReadBytesPerSecond)+"/s",
			s.Read1IOPS, s.Read16IOPS, s.Commit1IOPS, s.Write16IOPS)
	}
	fmt.Fprintf(w, "A scratch volume of %s with %s, through node %s:\n\n", units.Size(r.SizeBytes), r.Policy, r.Node)
	row(w, "", "FILL", "SEQREAD", "READ1", "READ16", "COMMIT1", "WRITE16")
	speeds("volume", r.Volume)
	for _, d := range r.Disks {
		speeds("disk "+d.Name, d.Speed)
	}
	for _, l := range r.Links {
		speeds("link to "+l.Name, l.Speed)
	}
	fmt.Fprint(w, benchLegend)
}
