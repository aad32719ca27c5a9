package cmdline

import (
	"fmt"
	"io"
	"os"

	"golang.org/x/term"
)

// Terminal returns the descriptor of a stream that is a terminal.
func Terminal(stream any) (fd int, ok bool) {
	file, ok := stream.(*os.File)
	if !ok {
		return 0, false
	}
	return int(file.Fd()), term.IsTerminal(int(file.Fd()))
}

// Progress replaces the line of progress, if w is a terminal. An empty one clears it.
func Progress(w io.Writer, text string) {
	fd, ok := Terminal(w)
	if !ok {
		return
	}
	// A line that wrapped could not be replaced.
	if width, _, err := term.GetSize(fd); err == nil && width > 0 {
		text = text[:min(len(text), width-1)]
	}
	fmt.Fprintf(w, "\r\x1b[K%s", text)
}
