package cmdline

import (
	"embed"
	"io"
	"strings"

	"github.com/urfave/cli/v2"
)

// The scripts know no commands. They ask the program, so they outlast its upgrades.
//
//go:embed shells
var scripts embed.FS

func completionCommand(program string) *cli.Command {
	return Command(cli.Command{
		Name: "completion", ArgsUsage: "bash|zsh|fish",
		Usage: "print the script with which a shell completes commands, flags and names",
		Description: Help("Names come from the node at --dir or KELPIE_DIR, if you may use its socket.\n"+
			"The Debian package and 'make install' put the scripts where shells find them.",
			"source <("+program+" completion bash)",
			"source <("+program+" completion zsh)",
			program+" completion fish > ~/.config/fish/completions/"+program+".fish"),
	}, printScript)
}

func printScript(c *cli.Context) error {
	script, err := scripts.ReadFile("shells/complete." + c.Args().First())
	if err != nil {
		return Usagef("there is no completion for the shell %q\nName bash, zsh or fish.", c.Args().First())
	}
	_, err = io.WriteString(c.App.Writer, strings.ReplaceAll(string(script), "PROGRAM", c.App.Name))
	return err
}
