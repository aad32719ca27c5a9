// Kelpie runs a node of a cluster block store for QEMU and KVM, and manages the
// cluster through any of its nodes. docs/commands.md describes the commands.
package main

import (
	"context"
	"io"
	"os"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/internal/cmdline"
)

func main() {
	os.Exit(run(context.Background(), os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}

func commands() []*cli.Command {
	return []*cli.Command{
		devCommand(), notifying(serveCommand()), statusCommand(), volumeCommand(), snapshotCommand(),
		clusterCommand(), nodeCommand(), diskCommand(), clientCommand(), scrubCommand(),
		topCommand(), benchCommand(), cmdline.VersionCommand("kelpie", dirFlag()),
	}
}

func program() cmdline.Program {
	return cmdline.Program{
		Name:  "kelpie",
		Usage: "a cluster block store for QEMU and KVM",
		Description: help("Every command takes --dir or KELPIE_DIR, the directory of the node to ask.\n"+
			"Any node takes any command.", "kelpie dev", "kelpie volume create --help"),
		Commands: commands(),
		Early:    []cli.Flag{dirFlag(), jsonFlag()},
		Narrow:   narrow,
	}
}

// run runs one command line, and returns its exit status.
func run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	return program().Run(ctx, args, stdin, stdout, stderr)
}
