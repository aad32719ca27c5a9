package dev

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"
	"time"
)

const (
	// stopPatience is how long a node may take to stop before it is killed,
	// which loses nothing that it acknowledged.
	stopPatience = 15 * time.Second
	// maxLastWords is how much of a log's end is searched for an error.
	maxLastWords = 4 << 10
)

// process is one node's process.
type process struct {
	name, dir, log string
	argv           []string

	cmd      *exec.Cmd
	logStart int64         // Where this run's output begins.
	exited   chan struct{} // Closed once cmd has been waited for.
}

// start runs the node, and sends it on exits when it has exited.
func (p *process) start(exits chan<- *process) error {
	log, err := os.OpenFile(p.log, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		return err
	}
	defer log.Close()
	if p.logStart, err = log.Seek(0, io.SeekEnd); err != nil {
		return err
	}
	p.cmd, p.exited = exec.Command(p.argv[0], p.argv[1:]...), make(chan struct{})
	p.cmd.Stdout, p.cmd.Stderr = log, log
	// In a group of its own the node does not get the terminal's Ctrl-C, which
	// with the signal from stop would make two, and so an unclean exit.
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	started := make(chan error)
	go func() {
		// Pdeathsig fires when the thread that started the child ends.
		runtime.LockOSThread()
		defer close(p.exited)
		err := p.cmd.Start()
		if started <- err; err == nil {
			_ = p.cmd.Wait() // ProcessState has the outcome.
			exits <- p
		}
	}()
	if err := <-started; err != nil {
		return fmt.Errorf("cannot run node %s: %w", p.name, err)
	}
	return nil
}

// stop ends the node, if it still runs, and waits for it.
func (p *process) stop() {
	// These fail only if it has exited. SIGCONT wakes one that was frozen.
	_ = p.cmd.Process.Signal(syscall.SIGTERM)
	_ = p.cmd.Process.Signal(syscall.SIGCONT)
	select {
	case <-p.exited:
	case <-time.After(stopPatience):
		_ = p.cmd.Process.Kill()
		<-p.exited
	}
}

// lastWords says why the node exited: the error that it printed, if any.
func (p *process) lastWords() string {
	if log, err := os.Open(p.log); err == nil {
		defer log.Close()
		size, _ := log.Seek(0, io.SeekEnd)
		tail, _ := io.ReadAll(io.NewSectionReader(log, max(p.logStart, size-maxLastWords), maxLastWords))
		if _, words, found := strings.Cut("\n"+string(tail), "\nkelpie: "); found {
			return strings.TrimSpace(words)
		}
	}
	return p.cmd.ProcessState.String()
}
