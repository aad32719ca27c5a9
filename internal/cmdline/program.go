// Package cmdline makes Kelpie's programs behave alike: flags go anywhere, a
// mistake exits with 2 and points to help, help has examples, and shells complete.
package cmdline

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/urfave/cli/v2"
)

// The exit statuses, besides 0.
const (
	ExitFailure = 1
	ExitUsage   = 2
)

// Program is a tree of commands, to which it adds "completion". It runs once, as
// its flags keep their values.
type Program struct {
	Name, Usage, Description string

	Commands []*cli.Command
	// Early are the flags that may also stand before a command's name.
	Early []cli.Flag
	// Narrow, unless nil, tells completion more than help does of an argument or a
	// flag's value. It gets the command's names and the placeholder in its help, and
	// returns a placeholder. Completion knows FILE, DIR, a choice such as on|off, NODE,
	// DISK, VOLUME, NAME@SNAP, NAME[@SNAP], SNAP of the first argument's volume, and
	// VOLUME@ for a snapshot that is yet to be taken.
	Narrow func(command, placeholder string) string
}

// Run runs one command line, and returns its exit status.
func (p Program) Run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	p.Commands = append(slices.Clip(p.Commands), completionCommand(p.Name))
	if len(args) > 0 && args[0] == completeWord {
		p.complete(ctx, args[1:], stdout)
		return 0
	}
	app := &cli.App{
		Name: p.Name, HelpName: p.Name, Usage: p.Usage, Description: p.Description,
		Commands: p.Commands,
		Reader:   stdin, Writer: stdout, ErrWriter: stderr,

		HideHelpCommand:           true,
		DisableSliceFlagSeparator: true,
		ExitErrHandler:            func(*cli.Context, error) {}, // Only main exits.
	}
	args, err := p.arrange(args)
	if err == nil {
		err = app.RunContext(ctx, slices.Insert(args, 0, p.Name))
	}
	if err == nil {
		return 0
	}
	fmt.Fprintf(app.ErrWriter, "%s: %v\n", p.Name, err) // A command may have replaced it.
	if errors.As(err, new(usageError)) {
		return ExitUsage
	}
	return ExitFailure
}

// usageError is a mistake in the command line.
type usageError struct{ error }

// Usagef returns a mistake in the command line.
func Usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// AsUsage marks an error, if there is one, as a mistake in the command line.
func AsUsage(err error) error {
	if err == nil {
		return nil
	}
	return usageError{err}
}
