package main

import (
	"bufio"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/kelpie/kelpie/internal/cmdline"
	"github.com/kelpie/kelpie/internal/units"
)

// confirm gets the operator's consent to harm, which is a clause such as
// "deleting it destroys its data": from --yes, or by asking on a terminal.
func (in invocation) confirm(harm string) error {
	if in.Bool("yes") {
		return nil
	}
	if _, ok := cmdline.Terminal(in.App.Reader); !ok {
		return usagef("%s\nAdd --yes to go ahead.", harm)
	}
	fmt.Fprintf(in.App.ErrWriter, "%s%s.\nGo ahead? [y/N] ", strings.ToUpper(harm[:1]), harm[1:])
	answer, _ := bufio.NewReader(in.App.Reader).ReadString('\n')
	if answer = strings.ToLower(strings.TrimSpace(answer)); answer != "y" && answer != "yes" {
		return errors.New("not confirmed, so nothing was changed")
	}
	return nil
}

func (in invocation) progress(text string) { cmdline.Progress(in.App.ErrWriter, text) }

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
