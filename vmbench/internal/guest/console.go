package guest

import (
	"context"
	"io"
	"net"
	"regexp"
	"strings"
	"sync"
	"unicode"
)

const (
	// consoleKept is how much of a console's end is kept.
	consoleKept = 16 << 10
	// patternReach is how far back from new output a match may begin.
	patternReach = 1 << 10
)

// escapes are a terminal's control sequences.
var escapes = regexp.MustCompile(`\x1b(\[[0-?]*[ -/]*[@-~]|[@-~])`)

// console keeps what a guest prints, and watches it for a pattern.
type console struct {
	pattern *regexp.Regexp // It may be nil.
	matched *signal

	mu   sync.Mutex
	tail []byte
}

// serve reads the first client of l, until it leaves or ctx ends.
func (c *console) serve(ctx context.Context, l net.Listener) {
	defer context.AfterFunc(ctx, func() { _ = l.Close() })()
	conn, err := l.Accept()
	_ = l.Close()
	if err != nil {
		return
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	_, _ = io.Copy(c, conn) // However it ends, the VM's events tell why.
}

func (c *console) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	from := max(0, len(c.tail)-patternReach)
	c.tail = append(c.tail, p...)
	if c.pattern != nil && !c.matched.fired() && c.pattern.MatchString(plain(c.tail[from:])) {
		c.matched.fire(nil)
	}
	c.tail = c.tail[max(0, len(c.tail)-consoleKept):]
	return len(p), nil
}

func (c *console) text() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return strings.TrimSpace(plain(c.tail))
}

// plain leaves nothing that a terminal would obey.
func plain(output []byte) string {
	return strings.Map(func(r rune) rune {
		if r == '\n' || r == '\t' || unicode.IsPrint(r) {
			return r
		}
		return -1
	}, string(escapes.ReplaceAll(output, nil)))
}
