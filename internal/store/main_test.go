package store

import (
	"flag"
	"testing"

	"github.com/kelpie/kelpie/internal/invariant"
)

// TestMain turns the assertions on, but not for benchmarks.
func TestMain(m *testing.M) {
	flag.Parse()
	invariant.Enabled = flag.Lookup("test.bench").Value.String() == ""
	m.Run()
}
