// Kelpie runs a node of a cluster block store for QEMU and KVM, and manages the
// cluster through any of its nodes. docs/commands.md describes the commands.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/urfave/cli/v2"
)

// The exit statuses, besides 0.
const (
	exitFailure = 1
	exitUsage   = 2
)

func main() {
	os.Exit(run(context.Background(), os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}

func commands() []*cli.Command {
	return []*cli.Command{
		devCommand(), serveCommand(), statusCommand(), volumeCommand(), snapshotCommand(),
		clusterCommand(), nodeCommand(), diskCommand(), clientCommand(), scrubCommand(),
		topCommand(), benchCommand(), versionCommand(),
	}
}

// run runs one command line, and returns its exit status.
func run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	app := newApp(commands()...)
	app.Reader, app.Writer, app.ErrWriter = stdin, stdout, stderr
	err := runApp(ctx, app, args)
	if err == nil {
		return 0
	}
	fmt.Fprintf(stderr, "kelpie: %v\n", err)
	if errors.As(err, new(usageError)) {
		return exitUsage
	}
	return exitFailure
}

func newApp(commands ...*cli.Command) *cli.App {
	return &cli.App{
		Name: "kelpie", HelpName: "kelpie",
		Usage: "a cluster block store for QEMU and KVM",
		Description: help("Every command takes --dir or KELPIE_DIR, the directory of the node to ask.\n"+
			"Any node takes any command.", "kelpie dev", "kelpie volume create --help"),
		Commands:                  commands,
		HideHelpCommand:           true,
		DisableSliceFlagSeparator: true,
		ExitErrHandler:            func(*cli.Context, error) {}, // Only main exits.
	}
}

func runApp(ctx context.Context, app *cli.App, args []string) error {
	args, err := arrange(app.Commands, args)
	if err != nil {
		return err
	}
	return app.RunContext(ctx, append([]string{app.Name}, args...))
}

// usageError is a mistake in the command line.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// asUsage marks an error, if there is one, as a mistake in the command line.
func asUsage(err error) error {
	if err == nil {
		return nil
	}
	return usageError{err}
}

// interruptible returns a context that ends on SIGINT or SIGTERM, for a command
// that has something to do then. A second signal ends the process at once.
func interruptible(parent context.Context) (ctx context.Context, stop func()) {
	ctx, cancel := context.WithCancel(parent)
	signals, done := make(chan os.Signal, 2), make(chan struct{})
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM)
	go func() {
		defer close(done)
		<-signals
		cancel()
		if _, again := <-signals; again {
			os.Exit(exitFailure)
		}
	}()
	return ctx, func() {
		signal.Stop(signals)
		close(signals)
		<-done
	}
}
