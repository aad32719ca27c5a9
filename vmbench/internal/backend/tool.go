package backend

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os/exec"
	"syscall"
	"time"
)

// toolPatience is how long a program has to exit, once it is asked to.
const toolPatience = 20 * time.Second

// uncached is QEMU's way to say what libvirt calls cache='none'.
var uncached = map[string]bool{"direct": true}

// tool returns a program that is asked to exit when ctx ends, or if this process is
// killed. Ctrl-C does not reach it, so that the run decides what stops when.
func tool(ctx context.Context, name string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGTERM}
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	cmd.WaitDelay = toolPatience
	return cmd
}

func runTool(ctx context.Context, name string, args ...string) error {
	var complaint bytes.Buffer
	cmd := tool(ctx, name, args...)
	cmd.Stderr = &complaint
	err := cmd.Run()
	return explain(name, err, context.Cause(ctx), complaint.Bytes())
}

// explain adds to a program's failure why it was stopped, or else what it said.
func explain(name string, err, stopped error, complaint []byte) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, exec.ErrNotFound):
		return refused{fmt.Errorf("this back end needs %s, which is not on the PATH\nInstall it, or choose other --backends.", name)}
	case stopped != nil:
		return stopped
	default:
		return fmt.Errorf("%s failed with %w: %s", name, err, bytes.TrimSpace(complaint))
	}
}
