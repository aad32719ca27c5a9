// Package rig runs real nodes and real clients for tests. Each node has a
// loopback address of its own, and no process outlives its test.
//
// A package that uses it has:
//
//	func TestMain(m *testing.M) { rig.Main(m) }
package rig

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

const (
	// Patience bounds every wait. It is generous, for a busy machine: it is
	// there to end a hung test, not to measure speed.
	Patience     = 2 * time.Minute
	pollInterval = 20 * time.Millisecond
)

var (
	scratch      string // Holds the binaries and every Dir.
	buildKelpie  = sync.OnceValues(func() (string, error) { return buildProgram("kelpie") })
	buildVmbench = sync.OnceValues(func() (string, error) { return buildProgram("vmbench") })
	hosts        atomic.Uint32
)

// Main runs a package's tests, and then removes what the rig has made.
func Main(m *testing.M) {
	var err error
	if scratch, err = os.MkdirTemp("", "kelpie"); err == nil {
		err = os.Chmod(scratch, 0o755) // QEMU may run as another user.
	}
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(scratch)
	// Some commands glance at the host's libvirt, which is none of a test's business.
	if err := os.Setenv("LIBVIRT_DEFAULT_URI", "qemu+unix:///session?socket=/dev/null"); err != nil {
		panic(err)
	}
	m.Run()
}

// Root returns the top of the source tree.
func Root() string {
	dir, _ := os.Getwd()
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			break
		}
	}
	return dir
}

// Binary returns the path of kelpie, which it builds on the first call. With
// KELPIE_RACE set, it is built with the race detector.
func Binary(t testing.TB) string {
	t.Helper()
	path, err := buildKelpie()
	Check(t, err)
	return path
}

// Vmbench is Binary for vmbench.
func Vmbench(t testing.TB) string {
	t.Helper()
	path, err := buildVmbench()
	Check(t, err)
	return path
}

func buildProgram(name string) (string, error) {
	// go test reuses a result until a file that the test looked at changes.
	_ = filepath.WalkDir(Root(), func(path string, _ fs.DirEntry, _ error) error {
		if strings.HasSuffix(path, ".go") {
			_, _ = os.Stat(path)
		}
		return nil
	})
	path := filepath.Join(scratch, name)
	cmd := exec.Command("go", "build", "-o", path, "./cmd/"+name)
	cmd.Dir, cmd.Env = Root(), append(os.Environ(), "CGO_ENABLED=0")
	if os.Getenv("KELPIE_RACE") != "" {
		cmd.Env = append(cmd.Env, "CGO_ENABLED=1", "GOFLAGS=-race")
	}
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("cannot build %s: %w\n%s", name, err, out)
	}
	return path, nil
}

// Dir returns a new directory that goes with the test. Unlike that of
// t.TempDir, its path is short enough for sockets.
func Dir(t testing.TB) string {
	t.Helper()
	if scratch == "" {
		t.Fatal("TestMain must call rig.Main")
	}
	dir, err := os.MkdirTemp(scratch, "")
	Check(t, err)
	t.Cleanup(func() { Check(t, os.RemoveAll(dir)) })
	Check(t, os.Chmod(dir, 0o755))
	return dir
}

// Address returns a loopback host and port that nothing else uses. The host is
// new each time, so no other process can take the port while a node is down.
func Address() string {
	n := uint32(os.Getpid())<<10 + hosts.Add(1)
	return fmt.Sprintf("127.%d.%d.%d:%d", 1+n>>15%250, n>>7%256, 1+n%128, 20000+os.Getpid()%10000)
}

// Check fails the test on an error.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Await waits until done reports true. what completes "waiting for".
func Await(t testing.TB, what string, done func() bool) {
	t.Helper()
	for start := time.Now(); !done(); time.Sleep(pollInterval) {
		if time.Since(start) > Patience {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// Contains fails the test unless text has each phrase, however it is spaced.
func Contains(t testing.TB, text string, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(strings.Join(strings.Fields(text), " "), phrase) {
			t.Fatalf("%q is missing from:\n%s", phrase, text)
		}
	}
}
