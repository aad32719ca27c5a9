// Package e2e tests the built binary with real clients.
package e2e

import (
	"testing"

	"github.com/kelpie/kelpie/test/rig"
)

const mib = 1 << 20

func TestMain(m *testing.M) { rig.Main(m) }

// qemuIO runs commands on an export. Any that fails, or reads the wrong
// pattern, fails the test.
func qemuIO(t *testing.T, uri string, commands ...string) {
	t.Helper()
	argv := []string{"qemu-io", "-f", "raw", "--discard", "unmap", uri}
	for _, command := range commands {
		argv = append(argv, "-c", command)
	}
	rig.Run(t, argv...)
}
