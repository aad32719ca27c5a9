package guest

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/kelpie/kelpie/test/rig"
)

// commandLoop has a guest run each line from its console, and say how it ended.
// The quotes keep a terminal's echo of this text from passing for the greeting.
const commandLoop = `{ stty -echo; echo "taking" commands; ` +
	`while read -r line; do sh -ec "$line" </dev/null; echo "[exit $?]"; done; } </dev/console`

// shownConsole is how much of a console's last output a failed test shows.
const shownConsole = 8 << 10

// console is a guest's serial port.
type console struct {
	t    *testing.T
	conn net.Conn
	text []byte // All that has been read, without carriage returns.
	seen int    // Where the last match ended.
}

func newConsole(t *testing.T, conn net.Conn) *console {
	c := &console{t: t, conn: conn}
	t.Cleanup(func() {
		_ = conn.Close()
		if t.Failed() {
			t.Logf("console:\n%s", c.text[max(0, len(c.text)-shownConsole):])
		}
	})
	return c
}

// expect reads until the text after the last match has a match for pattern,
// and returns that with its groups.
func (c *console) expect(pattern string) []string {
	c.t.Helper()
	re, deadline := regexp.MustCompile(pattern), time.Now().Add(patience)
	for {
		unseen := string(c.text[c.seen:])
		if at := re.FindStringIndex(unseen); at != nil {
			c.seen += at[1]
			return re.FindStringSubmatch(unseen)
		}
		if err := c.read(deadline); err != nil {
			c.t.Fatalf("the guest did not say %q: %v", pattern, err)
		}
	}
}

// drain reads until QEMU has exited.
func (c *console) drain() {
	c.t.Helper()
	for deadline := time.Now().Add(patience); ; {
		if err := c.read(deadline); errors.Is(err, io.EOF) {
			return
		} else if err != nil {
			c.t.Fatalf("the guest did not power off: %v", err)
		}
	}
}

func (c *console) read(deadline time.Time) error {
	if err := c.conn.SetReadDeadline(deadline); err != nil {
		return err
	}
	var p [4096]byte
	n, err := c.conn.Read(p[:])
	c.text = append(c.text, bytes.ReplaceAll(p[:n], []byte("\r"), nil)...)
	return err
}

func (c *console) send(line string) {
	c.t.Helper()
	_, err := fmt.Fprintln(c.conn, line)
	rig.Check(c.t, err)
}

func (c *console) awaitCommandLoop() {
	c.t.Helper()
	c.expect("taking commands\n")
}

// run has the command loop run commands, which must all succeed, and returns
// their output.
func (c *console) run(commands ...string) string {
	c.t.Helper()
	line := strings.Join(commands, "; ")
	c.send(line)
	match := c.expect(`(?s)(.*?)\[exit (\d+)\]\n`)
	if match[2] != "0" {
		c.t.Fatalf("in the guest, this exited with %s: %s\n%s", match[2], line, match[1])
	}
	return strings.TrimSpace(match[1])
}

// checkKernelLog fails the test if the guest has had trouble with a disk.
func (c *console) checkKernelLog() {
	c.t.Helper()
	if out := c.run(`dmesg | sed -n '/I\/O error\|EXT4-fs error/p'`); out != "" {
		c.t.Fatalf("the guest's kernel logged:\n%s", out)
	}
}
