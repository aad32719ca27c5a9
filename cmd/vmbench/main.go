// Vmbench measures how a fleet of VMs behaves on Kelpie, and on the storage that one
// might use in its place. docs/vmbench.md describes the commands.
package main

import (
	"cmp"
	"context"
	"os"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/internal/cmdline"
)

func main() {
	os.Exit(program().Run(context.Background(), os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}

func program() cmdline.Program {
	return cmdline.Program{
		Name:  "vmbench",
		Usage: "measure a fleet of VMs on Kelpie, and on other storage",
		Description: cmdline.Help("Each run writes result.json, vms.csv and report.html, and removes all else that it made.",
			"vmbench boot --image debian@v1 --vms 1,2,4,8 --out boots"),
		Commands: []*cli.Command{
			bootCommand(), replayCommand(), ioCommand(), interfereCommand(), cmdline.VersionCommand("vmbench", dirFlag()),
		},
		Early:  []cli.Flag{dirFlag(), jsonFlag()},
		Narrow: narrow,
	}
}

// narrow says what completion should offer for the placeholders that it does not know.
func narrow(_, placeholder string) string {
	return cmp.Or(map[string]string{
		"SIGN": "ping|console|agent", "BACKENDS": "thin|full|qcow2|rbd", "PATH": "FILE",
	}[placeholder], placeholder)
}
