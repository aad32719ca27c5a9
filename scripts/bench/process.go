package main

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"
)

const (
	// commandPatience ends a command that hangs. The longest is Ceph's fill of 10 GiB.
	commandPatience = 15 * time.Minute
	// stopPatience is how long a process has between SIGTERM and SIGKILL.
	stopPatience = 5 * time.Second
	// maxComplaint is how much of a failed command's last output is shown.
	maxComplaint = 600
)

// command returns a process in a group of its own. Ctrl-C then reaches only this
// program, which ends its children in order.
func command(ctx context.Context, environment []string, argv ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, argv[0], argv[1:]...)
	cmd.Env = append(os.Environ(), environment...)
	// No goroutine here locks a thread, so none ends early and sets this off.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGTERM) }
	cmd.WaitDelay = stopPatience
	return cmd
}

// execute runs a command to its end, and leaves nothing of its group running.
func execute(ctx context.Context, environment []string, argv ...string) (stdout []byte, state *os.ProcessState, err error) {
	ctx, cancel := context.WithTimeout(ctx, commandPatience)
	defer cancel()
	var stderr bytes.Buffer
	cmd := command(ctx, environment, argv...)
	cmd.Stderr = &stderr
	stdout, err = cmd.Output()
	if cmd.Process != nil {
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) // It fails if the group is empty.
	}
	if err != nil {
		err = fmt.Errorf("%s: %w\n%s", strings.Join(argv[:min(len(argv), 5)], " "), err, tail(stderr.Bytes()))
	}
	return stdout, cmd.ProcessState, err
}

func tail(output []byte) []byte { return bytes.TrimSpace(output[max(0, len(output)-maxComplaint):]) }

func (o options) findTools() error {
	advice := map[string]string{"fio": "run scripts/deps bench"}
	if slices.Contains(o.systems, kelpieName) {
		advice[o.kelpie] = "run make build, or give -kelpie"
	}
	if slices.Contains(o.systems, cephName) {
		advice["ceph-osd"], advice[o.cephPeer] = advice["fio"], "run this at the top of the tree, or give -ceph-peer"
	}
	if len(o.beside) > 0 {
		advice[o.beside[0]] = "check -beside"
	}
	for tool, what := range advice {
		if _, err := exec.LookPath(tool); err != nil {
			return fmt.Errorf("%w; %s", err, what)
		}
	}
	return nil
}
