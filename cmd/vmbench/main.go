// Vmbench measures how a fleet of VMs behaves on Kelpie, and on the storage that one
// might use in its place. docs/vmbench.md describes the commands.
package main

import (
	"context"
	"io"
	"os"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/internal/cmdline"
)

func main() {
	os.Exit(run(context.Background(), os.Args[1:], os.Stdout, os.Stderr))
}

// run runs one command line, and returns its exit status.
func run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	return cmdline.Program{
		Name:  "vmbench",
		Usage: "measure a fleet of VMs on Kelpie, and on other storage",
		Description: cmdline.Help("Each run writes result.json, vms.csv and report.html, and removes all else that it made.",
			"vmbench boot --image debian@v1 --vms 1,2,4,8 --out boots"),
		Commands: []*cli.Command{
			interfereCommand(),
			cmdline.VersionCommand("vmbench", dirFlag()),
		},
		Early: []cli.Flag{dirFlag(), jsonFlag()},
	}.Run(ctx, args, os.Stdin, stdout, stderr)
}
