package main

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/kelpie/kelpie/api"
)

// openTerminal returns both ends of a new pseudo-terminal.
func openTerminal(t *testing.T) (keyboard, tty *os.File) {
	check := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	keyboard, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	check(err)
	t.Cleanup(func() { keyboard.Close() })
	check(unix.IoctlSetPointerInt(int(keyboard.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(int(keyboard.Fd()), unix.TIOCGPTN)
	check(err)
	tty, err = os.OpenFile(fmt.Sprintf("/dev/pts/%d", number), os.O_RDWR|unix.O_NOCTTY, 0)
	check(err)
	t.Cleanup(func() { tty.Close() })
	return keyboard, tty
}

func TestDestructiveCommandAsksOnATerminal(t *testing.T) {
	n := newFakeNode(t)
	answer(n, api.DeleteVolume)
	for typed, consents := range map[string]bool{"y\n": true, "YES\n": true, "\n": false, "no\n": false, "yesterday\n": false, "\x04": false} {
		keyboard, tty := openTerminal(t)
		fmt.Fprint(keyboard, typed)
		var output strings.Builder
		status := run(t.Context(), []string{"volume", "delete", "db"}, tty, &output, &output)
		if deleted := len(n.asked()) > 0; deleted != consents || (status == 0) != consents || !strings.Contains(output.String(), "[y/N]") {
			t.Errorf("after %q: deleted is %v, status %d, output %q", typed, deleted, status, &output)
		}
	}
}
