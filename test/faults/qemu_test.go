package faults

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/kelpie/kelpie/test/rig"
)

const prompt = "qemu-io> "

// vm is a qemu-io that stays connected, and takes one command at a time.
type vm struct {
	*rig.Process
	t     *testing.T
	input *os.File
	sent  int
}

func startVM(t *testing.T, uri string) *vm {
	t.Helper()
	rig.Need(t, "qemu-io")
	fifo := filepath.Join(rig.Dir(t), "input")
	rig.Check(t, syscall.Mkfifo(fifo, 0o600))
	input, err := os.OpenFile(fifo, os.O_RDWR, 0)
	rig.Check(t, err)
	t.Cleanup(func() { _ = input.Close() })
	v := &vm{Process: rig.Start(t, "sh", "-c", `exec qemu-io -f raw "$1" <"$0" 2>&1`, fifo, uri), t: t, input: input}
	v.answer()
	return v
}

func (v *vm) send(command string) {
	v.t.Helper()
	_, err := fmt.Fprintln(v.input, command)
	rig.Check(v.t, err)
	v.sent++
}

func (v *vm) answered() bool { return strings.Count(v.Output(), prompt) > v.sent }

// answer waits for what the last command prints.
func (v *vm) answer() string {
	v.t.Helper()
	rig.Await(v.t, "qemu-io", func() bool {
		if !v.Running() {
			v.t.Fatal("qemu-io exited")
		}
		return v.answered()
	})
	return strings.Split(v.Output(), prompt)[v.sent]
}

// must runs a read or a write that has to succeed.
func (v *vm) must(command string) {
	v.t.Helper()
	v.send(command)
	if answer := v.answer(); strings.Contains(answer, "failed") || !strings.Contains(answer, "bytes at offset") {
		v.t.Fatalf("%s: %s", command, answer)
	}
}

// refused checks that the write which was sent last gets EPERM.
func (v *vm) refused() {
	v.t.Helper()
	rig.Contains(v.t, v.answer(), "write failed: Operation not permitted")
}
