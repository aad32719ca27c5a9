package replica

import (
	flags "flag"
	"os"
	"testing"
)

// TestMain fixes rapid's seed, unless the command line gives another.
func TestMain(m *testing.M) {
	err := flags.CommandLine.Parse([]string{"-rapid.seed=1", "-rapid.checks=2000", "-rapid.nofailfile"})
	if err == nil {
		err = flags.CommandLine.Parse(os.Args[1:])
	}
	if err != nil {
		panic(err)
	}
	m.Run()
}
