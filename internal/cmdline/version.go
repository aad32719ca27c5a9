package cmdline

import (
	"encoding/json"
	"fmt"
	"runtime"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/internal/release"
)

// VersionCommand returns the command "version" of a program. It has --json, and
// takes no notice of the other flags, which are for those that scripts always give.
func VersionCommand(program string, flags ...cli.Flag) *cli.Command {
	return Command(cli.Command{
		Name:        "version",
		Usage:       "show the release of this program",
		Description: Help("It needs no node.", program+" version"),
		Flags:       append(flags, Switch("json", "print JSON")),
	}, showVersion)
}

func showVersion(c *cli.Context) error {
	platform := runtime.GOOS + "/" + runtime.GOARCH
	if c.Bool("json") {
		encoder := json.NewEncoder(c.App.Writer)
		encoder.SetIndent("", "  ")
		return encoder.Encode(map[string]string{"version": release.Version(), "go": runtime.Version(), "platform": platform})
	}
	_, err := fmt.Fprintf(c.App.Writer, "%s %s (%s, %s)\n", c.App.Name, release.Version(), runtime.Version(), platform)
	return err
}
