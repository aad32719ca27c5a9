package main

import (
	"bytes"
	"io"
	"os"
	"os/signal"
	"syscall"
	"time"
)

// lastWordsTime is how long a node waits to print why it exits.
const lastWordsTime = 2 * time.Second

// outliveStderr keeps a standard error that is blocked from stopping the node's exit,
// and one that has lost its reader from killing the node.
func (in invocation) outliveStderr() {
	signal.Ignore(syscall.SIGPIPE)
	in.App.ErrWriter = impatientWriter{in.App.ErrWriter}
}

// impatientWriter abandons a write that takes longer than lastWordsTime.
type impatientWriter struct{ out io.Writer }

func (w impatientWriter) Write(p []byte) (int, error) {
	text := bytes.Clone(p) // An abandoned write goes on using it.
	written := make(chan error, 1)
	go func() {
		_, err := w.out.Write(text)
		written <- err
	}()
	select {
	case err := <-written:
		if err != nil {
			return 0, err
		}
		return len(p), nil
	case <-time.After(lastWordsTime):
		return 0, os.ErrDeadlineExceeded
	}
}
