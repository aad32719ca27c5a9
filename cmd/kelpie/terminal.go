package main

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"time"

	"golang.org/x/term"

	"github.com/kelpie/kelpie/internal/units"
)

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
