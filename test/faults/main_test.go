// Package faults kills, freezes and cuts off real nodes under real clients.
package faults

import (
	"flag"
	"fmt"
	"os"
	"testing"

	"github.com/kelpie/kelpie/test/rig"
)

const mib = 1 << 20

func TestMain(m *testing.M) {
	if flag.Parse(); *relayFlag {
		fmt.Fprintln(os.Stderr, serveRelay(flag.Arg(0), flag.Arg(1)))
		os.Exit(1)
	}
	rig.Main(m)
}
