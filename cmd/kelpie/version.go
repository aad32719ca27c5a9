package main

import (
	"runtime"
	"runtime/debug"

	"github.com/urfave/cli/v2"
)

// version is set for a release, with -ldflags "-X main.version=...". Otherwise
// the Go tool's own record of the build stands in.
var version string

func versionCommand() *cli.Command {
	return reporting(cli.Command{
		Name:        "version",
		Usage:       "show the release of this program",
		Description: help("It needs no node.", "kelpie version"),
	}, showVersion)
}

func showVersion(in invocation) error {
	release := version
	if build, ok := debug.ReadBuildInfo(); ok && release == "" {
		release = build.Main.Version
	}
	platform := runtime.GOOS + "/" + runtime.GOARCH
	answer := map[string]string{"version": release, "go": runtime.Version(), "platform": platform}
	return in.reportf(answer, "kelpie %s (%s, %s)", release, runtime.Version(), platform)
}
