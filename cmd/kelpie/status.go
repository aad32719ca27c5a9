package main

import (
	"cmp"
	"fmt"
	"io"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/units"
)

func statusCommand() *cli.Command {
	return reporting(cli.Command{
		Name:  "status",
		Usage: "show the cluster's health, and what to do about it",
		Description: help("It answers without a quorum, and exits 0 whenever the node answered.",
			"kelpie status", "kelpie status --json | jq -r .health"),
	}, showStatus)
}

func showStatus(in invocation) error {
	s, err := call(in, api.GetStatus, api.None{})
	if err != nil {
		return err
	}
	return in.report(s, func(w io.Writer) {
		row(w, "health:", s.Health)
		if len(s.Nodes) > 0 {
			row(w, "cluster:", fmt.Sprintf("%s, epoch %d, as node %s sees it", s.Cluster, s.Epoch, s.Node))
			row(w, "leader:", cmp.Or(s.Leader, "none"))
			row(w, "volumes:", s.Volumes)
			row(w, "space:", describeSpace(s.Space))
			row(w, "moving:", describeMoving(s.Moving))
			fmt.Fprintln(w)
			writeNodes(w, s.Nodes)
		}
		fmt.Fprint(w, bullets("Problems", s.Problems), bullets("Warnings", s.Warnings), bullets("Pending", s.Pending))
	})
}

func describeSpace(s api.Space) string {
	if s.SizeBytes == 0 {
		return "no disk is up"
	}
	return fmt.Sprintf("%s of %s used (%.0f%%), counting every copy and shard",
		units.Size(s.UsedBytes), units.Size(s.SizeBytes), 100*float64(s.UsedBytes)/float64(s.SizeBytes))
}

func describeMoving(m api.Moving) string {
	if m.Groups == 0 {
		return "nothing"
	}
	return fmt.Sprintf("%s to bring in sync, %d%% in place%s", units.Count(m.Groups, "group"), 100*(m.TotalGroups-m.Groups)/m.TotalGroups, describePace(m))
}

// describePace returns what is known of the work left, to end a sentence with.
func describePace(m api.Moving) (text string) {
	if m.BytesLeft > 0 {
		text = "; " + units.Size(m.BytesLeft) + " to fetch"
	}
	if m.SecondsLeft > 0 {
		text += fmt.Sprintf(" at %s/s, about %s left", units.Size(m.BytesPerSecond), units.Duration(time.Duration(m.SecondsLeft)*time.Second))
	}
	return text
}
