package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"text/tabwriter"
	"time"

	"golang.org/x/term"

	"github.com/kelpie/kelpie/internal/units"
)

// report prints an answer: as JSON with --json, and otherwise as text writes
// it. Tabs in the text make columns.
func (in invocation) report(answer any, text func(w io.Writer)) error {
	if in.Bool("json") {
		encoder := json.NewEncoder(in.App.Writer)
		encoder.SetIndent("", "  ")
		encoder.SetEscapeHTML(false)
		return encoder.Encode(answer)
	}
	out := bufio.NewWriter(in.App.Writer)
	columns := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	text(columns)
	return errors.Join(columns.Flush(), out.Flush())
}

// reportf is report for a text of one message.
func (in invocation) reportf(answer any, format string, args ...any) error {
	return in.report(answer, func(w io.Writer) { fmt.Fprintf(w, format+"\n", args...) })
}

// row writes one line of a table.
func row(w io.Writer, cells ...any) {
	fmt.Fprintf(w, strings.Repeat("%v\t", len(cells)-1)+"%v\n", cells...)
}

// bullets lists items of one or more lines under a heading, if there are any.
func bullets(heading string, items []string) string {
	if len(items) == 0 {
		return ""
	}
	text := "\n" + heading + ":\n"
	for _, item := range items {
		text += "  - " + strings.ReplaceAll(item, "\n", "\n    ") + "\n"
	}
	return text
}

// terminal returns the descriptor of a stream that is a terminal.
func terminal(stream any) (fd int, ok bool) {
	file, ok := stream.(*os.File)
	if !ok {
		return 0, false
	}
	return int(file.Fd()), term.IsTerminal(int(file.Fd()))
}

// confirm gets the operator's consent to harm, which is a clause such as
// "deleting it destroys its data": from --yes, or by asking on a terminal.
func (in invocation) confirm(harm string) error {
	if in.Bool("yes") {
		return nil
	}
	if _, ok := terminal(in.App.Reader); !ok {
		return usagef("%s\nAdd --yes to go ahead.", harm)
	}
	fmt.Fprintf(in.App.ErrWriter, "%s%s.\nGo ahead? [y/N] ", strings.ToUpper(harm[:1]), harm[1:])
	answer, _ := bufio.NewReader(in.App.Reader).ReadString('\n')
	if answer = strings.ToLower(strings.TrimSpace(answer)); answer != "y" && answer != "yes" {
		return errors.New("not confirmed, so nothing was changed")
	}
	return nil
}

// progress replaces the line of progress on a terminal. An empty one clears it.
func (in invocation) progress(text string) {
	fd, ok := terminal(in.App.ErrWriter)
	if !ok {
		return
	}
	// A line that wrapped could not be replaced.
	if width, _, err := term.GetSize(fd); err == nil && width > 0 && len(text) >= width {
		text = text[:width-1]
	}
	fmt.Fprintf(in.App.ErrWriter, "\r\x1b[K%s", text)
}

// busy shows on a terminal how long some work has taken, until done is called.
func (in invocation) busy(work string) (done func()) {
	start, stop := time.Now(), make(chan struct{})
	var showing sync.WaitGroup
	showing.Go(func() {
		for {
			select {
			case <-time.After(time.Second):
				in.progress(work + ": " + units.Duration(time.Since(start).Round(time.Second)))
			case <-stop:
				in.progress("")
				return
			}
		}
	})
	return func() {
		close(stop)
		showing.Wait()
	}
}
