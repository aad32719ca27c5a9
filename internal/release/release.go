// Package release says which release of Kelpie a program was built from.
package release

import (
	"runtime/debug"
	"strings"
)

// stamp is set by the Makefile, with the linker's -X.
var stamp string

// Version returns the release, such as "1.2.0". It is for people to read: nodes
// agree on what they can do by the numbers of their protocols and formats.
func Version() string {
	version := stamp
	if build, ok := debug.ReadBuildInfo(); ok && version == "" {
		version = build.Main.Version // As after "go install".
	}
	if version == "" || version == "(devel)" {
		return "devel"
	}
	return strings.TrimPrefix(version, "v")
}
