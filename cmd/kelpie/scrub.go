package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/units"
)

func scrubCommand() *cli.Command {
	return reporting(cli.Command{
		Name:  "scrub",
		Usage: "check every copy of everything now, and repair what is bad",
		Description: help("It waits for every node. It exits 1, after its report, if blocks are lost or if a node or\n"+
			"a disk could not be checked.", "kelpie scrub"),
	}, scrub)
}

func scrub(in invocation) error {
	done := in.busy("scrubbing")
	r, err := call(in, api.Scrub, api.None{})
	done()
	if err != nil {
		return err
	}
	err = in.report(r, func(w io.Writer) {
		row(w, "checked:", units.Size(r.CheckedBytes))
		row(w, "repaired:", r.Repaired)
		row(w, "lost:", units.Count(r.Lost, "block"))
		fmt.Fprint(w, bullets("Lost", describeRanges(r.Losses)))
	})
	switch {
	case len(r.Errors) > 0:
		return api.Errorf(api.Failed, "the scrub is not complete:\n  %s\nSee kelpie status, and scrub again.", strings.Join(r.Errors, "\n  "))
	case r.Lost > 0:
		return api.Errorf(api.Failed, "found %s with no good copy\nWrite what is lost again, or restore the volume from a backup.", units.Count(r.Lost, "block"))
	}
	return err
}

func describeRanges(volumes []api.VolumeRanges) (lines []string) {
	for _, v := range volumes {
		lines = append(lines, fmt.Sprintf("%s: %v", v.Subject(), v))
	}
	return lines
}
