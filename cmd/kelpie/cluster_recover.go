package main

import (
	"fmt"
	"io"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/units"
)

func recoverCommand() *cli.Command {
	return reporting(cli.Command{
		Name:  "recover",
		Usage: "go on without a majority, or last copies or shards, that are gone for good",
		Description: help("This is the last resort, and it can lose writes. Start every node that survives, and run it\n"+
			"on one of them. Every node and disk that does not answer is given up, and can never come\n"+
			"back with its data. Make sure that those nodes are off, and not merely cut off.\n"+
			"It also brings a catalog that was restored from a backup up to date from the disks, and\n"+
			"accepts a disk that has gone back in time but cannot be done without.\n"+
			"It names each range of a volume that it cannot vouch for.",
			"kelpie cluster recover --yes"),
		Flags: []cli.Flag{yesFlag()},
	}, recoverCluster)
}

func recoverCluster(in invocation) error {
	if err := in.confirm("recovering gives up for good every node and disk that does not answer, and the writes that only they have"); err != nil {
		return err
	}
	done := in.busy("recovering")
	r, err := call(in, api.RecoverCluster, api.None{})
	done()
	if err != nil {
		return err
	}
	return in.report(r, func(w io.Writer) {
		writeRecovery(w, r)
		if r.QuorumLost && mayHaveClients(in) {
			fmt.Fprintln(w, "\nA client that was revoked without this node can connect again. Check: kelpie client list")
		}
	})
}

func mayHaveClients(in invocation) bool {
	clients, err := call(in, api.ListClients, api.None{})
	return err != nil || len(clients) > 0
}

func writeRecovery(w io.Writer, r api.Recovery) {
	fmt.Fprintln(w, "Recovered the cluster.")
	fmt.Fprint(w, bullets("Nodes given up", r.Nodes), bullets("Disks given up", r.Disks),
		bullets("Disks kept although they went back in time", r.OldDisks), "\n")
	switch {
	case r.CatalogChangesLost:
		fmt.Fprintln(w, "The catalog was older than the disks. It now covers their data, but its last changes are lost.")
		fmt.Fprintln(w, "Check the volumes and snapshots that were last made, resized, rolled back or deleted.")
		fmt.Fprint(w, bullets("These volumes hold data that it did not know. A clone among them lacks its parent's data", r.Unnamed))
	case r.CatalogRestored:
		fmt.Fprintln(w, "The catalog was older than the disks. It is now up to date, from their own copy of it.")
	case !r.QuorumLost:
		fmt.Fprintln(w, "The cluster kept its quorum, so the catalog knows which disks were in sync.")
	case r.LastHeard.IsZero():
		fmt.Fprintln(w, "This node has not heard from a leader since it started.")
		fmt.Fprintln(w, "Writes that were made without it, while it was away, may be missing.")
	default:
		fmt.Fprintf(w, "This node last heard from a leader at %s.\n", r.LastHeard.Local().Format(time.RFC3339))
		fmt.Fprintln(w, "Writes that were made after that without it may be missing.")
	}
	if len(r.Unvouched) == 0 {
		fmt.Fprintln(w, "As far as this node knows, every range of every volume has an in-sync copy left, or enough shards.")
	} else {
		fmt.Fprint(w, bullets("These ranges cannot be vouched for, and may be stale or missing", describeRanges(r.Unvouched)))
		fmt.Fprintln(w, "For the whole list: kelpie volume info NAME --json")
	}
	if len(r.FewerCopies) > 0 {
		fmt.Fprintf(w, "\nThese volumes now have fewer copies or shards than they should: %s.\n", units.List(r.FewerCopies))
		fmt.Fprintln(w, "Join new nodes, and they are rebuilt.")
	}
}
