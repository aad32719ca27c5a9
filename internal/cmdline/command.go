package cmdline

import (
	"strings"

	"github.com/urfave/cli/v2"
)

// Command completes c with its action. The action runs only with the arguments
// that c.ArgsUsage names, such as "NAME SIZE". Those in brackets, as in
// "[KEY VALUE]", come together or not at all, and one that ends in "..." may repeat.
func Command(c cli.Command, action cli.ActionFunc) *cli.Command {
	c.HideHelpCommand = true
	c.OnUsageError = func(ctx *cli.Context, err error, _ bool) error {
		return Usagef("%v\nSee: %s --help", err, ctx.Command.HelpName)
	}
	c.Action = action
	return &c
}

// Family returns a command that only holds others.
func Family(name, usage string, members ...*cli.Command) *cli.Command {
	return &cli.Command{Name: name, Usage: usage, Subcommands: members, HideHelpCommand: true}
}

const examplesHeading = "\n\nExample:\n"

// Help returns a command's description, with its examples.
func Help(text string, examples ...string) string {
	return text + examplesHeading + "  " + strings.Join(examples, "\n  ")
}

// Switch returns a flag that takes no value.
func Switch(name, usage string) cli.Flag {
	return &cli.BoolFlag{Name: name, Usage: usage, DisableDefaultText: true}
}

// DirFlag returns the flag that names a node's directory.
func DirFlag(usage string) *cli.StringFlag {
	return &cli.StringFlag{Name: "dir", Value: "/var/lib/kelpie", EnvVars: []string{"KELPIE_DIR"}, Usage: usage}
}
