// Package packaging tests Kelpie as it is installed. The tests with the tag
// "packages" are slow, and make test-package runs them.
package packaging

import (
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/kelpie/kelpie/test/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

// source returns a path in the source tree.
func source(path string) string { return filepath.Join(rig.Root(), path) }

var lookAtSources sync.Once

// binaries returns a directory with both programs.
func binaries(t *testing.T) string {
	t.Helper()
	rig.Vmbench(t)
	lookAtSources.Do(func() {
		// go test reuses a result until a file that the test looked at changes.
		files(t, source("packaging"))
		files(t, source("internal/cmdline/shells"))
	})
	return filepath.Dir(rig.Binary(t))
}

// install does as make install does after it has built the programs.
func install(t *testing.T, prefix, argument string) rig.Result {
	t.Helper()
	return rig.Try(t, "env", "PREFIX="+prefix, "SYSCONFDIR="+prefix+"/etc", source("packaging/install"), argument)
}

// installed returns a new prefix that Kelpie is installed in.
func installed(t *testing.T) string {
	t.Helper()
	prefix := rig.Dir(t)
	install(t, prefix, binaries(t)).Want(t, 0)
	return prefix
}

// files returns the modes of the files under root, by their paths from there.
func files(t *testing.T, root string) map[string]fs.FileMode {
	t.Helper()
	modes := map[string]fs.FileMode{}
	rig.Check(t, fs.WalkDir(os.DirFS(root), ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		info, err := os.Lstat(filepath.Join(root, path))
		if err == nil {
			modes[path] = info.Mode()
		}
		return err
	}))
	return modes
}

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	rig.Check(t, err)
	return string(text)
}

func write(t *testing.T, path, text string) {
	t.Helper()
	rig.Check(t, os.MkdirAll(filepath.Dir(path), 0o755))
	rig.Check(t, os.WriteFile(path, []byte(text), 0o644))
}

// serveVolume has a program serve the volume "db" to qemu-io, from outside the
// checkout. It returns the node's directory.
func serveVolume(t *testing.T, kelpie string) string {
	t.Helper()
	dir := rig.Dir(t)
	command := func(args ...string) []string {
		return append([]string{"env", "-i", "-C", dir, kelpie, "--dir", dir}, args...)
	}
	rig.Start(t, command("serve", "--name", "n1", "--listen", rig.Address(), "--disk", "disk:"+rig.DiskSize)...)
	rig.Run(t, command("cluster", "init")...)
	rig.Run(t, command("volume", "create", "db", "64M", "--copies", "1")...)
	for _, request := range []string{"write -P 7 1M 64k", "read -P 7 1M 64k"} {
		rig.Run(t, "qemu-io", "-f", "raw", "-c", request, "nbd+unix:///db?socket="+dir+"/nbd.sock")
	}
	return dir
}
