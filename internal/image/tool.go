package image

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"runtime"
	"strings"
	"syscall"
	"unicode"
)

// maxComplaint is how much of a program's error output is shown. A check of a
// damaged image can give a line for each cluster.
const maxComplaint = 400

// packages says where the programs come from.
var packages = map[string]string{
	"qemu-img": "qemu-utils (Debian, Ubuntu) or qemu-img (Fedora, RHEL)",
	"qemu-nbd": "qemu-utils (Debian, Ubuntu) or qemu-img (Fedora, RHEL)",
	"xz":       "xz-utils (Debian, Ubuntu) or xz (Fedora, RHEL)",
}

// tool is another program, which ends with its context or with this process.
type tool struct {
	*exec.Cmd
	ctx  context.Context
	said beginning
	done chan struct{}
}

// complaint is the failure of a program that ran.
type complaint struct {
	status int
	text   string
}

func (c complaint) Error() string { return c.text }

func newTool(ctx context.Context, name string, args ...string) *tool {
	t := &tool{Cmd: exec.CommandContext(ctx, name, args...), ctx: ctx, done: make(chan struct{})}
	t.Stderr = &t.said
	// In a group of its own it misses a Ctrl-C, which would look like its failure.
	t.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	return t
}

// start starts the program. Unless it fails, wait must follow.
func (t *tool) start() error {
	started := make(chan error)
	go func() {
		// Pdeathsig fires when the thread that started the program ends.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := t.Start()
		if started <- err; err == nil {
			<-t.done
		}
	}()
	err := <-started
	if name := t.Args[0]; errors.Is(err, exec.ErrNotFound) {
		return fmt.Errorf("this format needs the program %s, which is not installed\nInstall the package %s.", name, packages[name])
	}
	if err != nil && t.ctx.Err() != nil {
		return context.Cause(t.ctx)
	}
	return err
}

func (t *tool) wait() error {
	err := t.Wait()
	close(t.done)
	switch exit := new(exec.ExitError); {
	case err != nil && t.ctx.Err() != nil:
		return context.Cause(t.ctx)
	case errors.As(err, &exit) && exit.Exited():
		return complaint{exit.ExitCode(), t.said.line(t.Args[0])}
	case err != nil:
		return fmt.Errorf("%s: %w", t.Args[0], err)
	}
	return nil
}

func (t *tool) run() error {
	if err := t.start(); err != nil {
		return err
	}
	return t.wait()
}

// beginning keeps the start of what is written to it.
type beginning []byte

func (b *beginning) Write(p []byte) (int, error) {
	*b = append(*b, p[:min(len(p), maxComplaint-len(*b))]...)
	return len(p), nil
}

// line returns a program's first line. It may quote an image, so nothing in it
// may reach a terminal as a command.
func (b beginning) line(program string) string {
	text, _, _ := strings.Cut(strings.TrimSpace(string(b)), "\n")
	text = strings.TrimPrefix(text, program+": ")
	// How the image was handed over means nothing to the operator.
	if _, rest, ok := strings.Cut(text, "}': "); ok {
		text = rest
	}
	text = strings.TrimPrefix(text, "(stdin): ")
	text = strings.Join(strings.FieldsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) }), "?")
	return fmt.Sprintf("%s says: %s", program, text)
}
