package main

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/dev"
)

func devCommand() *cli.Command {
	dir := dirFlag()
	dir.Value, dir.DefaultText, dir.Usage = "", "~/.local/state/kelpie-dev", "keep the cluster in `DIR`"
	return command(cli.Command{
		Name:  "dev",
		Usage: "run a whole cluster on this machine, to try things out",
		Description: help("The nodes are real processes, in DIR/n1, DIR/n2 and so on. Ctrl-C stops them, and the\n"+
			"same command starts them again with their data. DIR itself works as --dir.",
			"kelpie dev", "kelpie dev --dir /tmp/five --nodes 5"),
		Flags: []cli.Flag{
			dir,
			numberFlag("nodes", dev.DefaultNodes, "run `N` nodes; a cluster that exists keeps those that it has"),
			&cli.StringFlag{Name: "nbd", Value: "127.0.0.1:10809", Usage: "serve NBD over TCP on `HOST:PORT`, or not if it is empty"},
			&cli.StringFlag{
				Name: "http", Value: "127.0.0.1:0", Usage: "serve the dashboard on `HOST:PORT`, or not if it is empty",
				DefaultText: fmt.Sprintf("127.0.0.1:%d, or the next free port", dev.DashboardPort),
			},
		},
	}, runDev)
}

func runDev(in invocation) (err error) {
	config := dev.Config{Dir: in.String("dir"), NBD: in.String("nbd"), HTTP: in.String("http"), Out: in.App.Writer}
	if in.IsSet("nodes") {
		if config.Nodes, err = in.number("nodes", 1, dev.MaxNodes); err != nil {
			return err
		}
	}
	if err := in.checkAddresses("nbd", "http"); err != nil {
		return err
	}
	if config.Dir == "" {
		if config.Dir, err = defaultDevDir(); err != nil {
			return err
		}
	}
	if config.Program, err = os.Executable(); err != nil {
		return fmt.Errorf("cannot find this program, to run the nodes: %w", err)
	}
	ctx, stop := interruptible(in.Context.Context)
	defer stop()
	return dev.Run(ctx, config)
}

func defaultDevDir() (string, error) {
	if state := os.Getenv("XDG_STATE_HOME"); filepath.IsAbs(state) {
		return filepath.Join(state, "kelpie-dev"), nil
	}
	home, err := os.UserHomeDir()
	if err != nil {
		return "", api.Errorf(api.Failed, "there is no place for the cluster: %v\nName one with --dir.", err)
	}
	return filepath.Join(home, ".local", "state", "kelpie-dev"), nil
}
