package rig

import (
	"bytes"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// shownOutput is how much of a process's last output a failed test shows.
const shownOutput = 16 << 10

// Process is a running program.
type Process struct {
	t              testing.TB
	cmd            *exec.Cmd
	stdout, stderr output
	exited         chan struct{}
}

// Result is how a program ended.
type Result struct {
	Command        string
	Code           int // It is -1 after a signal.
	Stdout, Stderr string
}

// Need skips the test if a tool is missing, or fails it in CI.
func Need(t testing.TB, tools ...string) {
	t.Helper()
	for _, tool := range tools {
		if _, err := exec.LookPath(tool); err != nil {
			lack(t, err.Error()+"; run scripts/deps test")
		}
	}
}

func lack(t testing.TB, why string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatal(why)
	}
	t.Skip(why)
}

// Start starts a program. It is killed when the test or its process ends, and
// its output is shown if the test has failed.
func Start(t testing.TB, argv ...string) *Process {
	t.Helper()
	p := start(t, argv)
	t.Cleanup(func() {
		if t.Failed() {
			out := p.Output()
			t.Logf("output of %s:\n%s", p, out[max(0, len(out)-shownOutput):])
		}
	})
	return p
}

// Try runs a program to its end.
func Try(t testing.TB, argv ...string) Result {
	t.Helper()
	return start(t, argv).Wait()
}

// Run runs a program that must succeed, and returns its standard output.
func Run(t testing.TB, argv ...string) string {
	t.Helper()
	return Try(t, argv...).Want(t, 0).Stdout
}

func start(t testing.TB, argv []string) *Process {
	t.Helper()
	Need(t, argv[0])
	p := &Process{t: t, cmd: exec.Command(argv[0], argv[1:]...), exited: make(chan struct{})}
	p.cmd.Stdout, p.cmd.Stderr, p.cmd.WaitDelay = &p.stdout, &p.stderr, time.Second
	p.cmd.Env = append(os.Environ(), "GORACE=halt_on_error=1 atexit_sleep_ms=0")
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	started := make(chan error)
	go func() {
		// Pdeathsig fires when the thread that started the child ends.
		runtime.LockOSThread()
		defer close(p.exited)
		err := p.cmd.Start()
		if started <- err; err == nil {
			_ = p.cmd.Wait() // ProcessState has the outcome.
		}
	}()
	Check(t, <-started)
	t.Cleanup(p.Kill)
	return p
}

func (p *Process) String() string { return strings.Join(p.cmd.Args, " ") }

// PID returns the process's id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Output returns what the process has printed so far.
func (p *Process) Output() string { return p.stdout.String() + p.stderr.String() }

// Running reports whether the process has yet to exit.
func (p *Process) Running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

// Signal sends a signal to the process, which must be running.
func (p *Process) Signal(signal syscall.Signal) {
	p.t.Helper()
	Check(p.t, p.cmd.Process.Signal(signal))
}

// Kill is kill -9. It returns when the process is gone.
func (p *Process) Kill() {
	_ = p.cmd.Process.Kill() // It may have exited.
	<-p.exited
}

// Stop sends SIGTERM, after which the process must exit with 0.
func (p *Process) Stop() {
	p.t.Helper()
	p.Signal(syscall.SIGTERM)
	p.Wait().Want(p.t, 0)
}

// Wait waits for the process to exit.
func (p *Process) Wait() Result {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(Patience):
		p.t.Fatalf("gave up waiting for %s\n%s", p, p.Output())
	}
	return Result{p.String(), p.cmd.ProcessState.ExitCode(), p.stdout.String(), p.stderr.String()}
}

// Want fails the test unless the program exited with code, and said each phrase
// on its standard error.
func (r Result) Want(t testing.TB, code int, phrases ...string) Result {
	t.Helper()
	if r.Code != code {
		t.Fatalf("%s exited with %d, not %d:\n%s%s", r.Command, r.Code, code, r.Stdout, r.Stderr)
	}
	Contains(t, r.Stderr, phrases...)
	return r
}

// output can be read while a process writes to it.
type output struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (o *output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.Write(p)
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.String()
}
