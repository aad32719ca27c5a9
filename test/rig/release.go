package rig

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"
)

// releaseCommit is the last release, from which a cluster must be able to upgrade.
const releaseCommit = "bdd802d829f015729c0af5fe929493ac7108361b"

var buildRelease = sync.OnceValues(func() (string, error) {
	source, path := filepath.Join(scratch, "release"), filepath.Join(scratch, "kelpie-release")
	if err := os.Mkdir(source, 0o700); err != nil {
		return "", err
	}
	for _, step := range [][]string{
		{"git", "-C", Root(), "archive", "--output", source + ".tar", releaseCommit},
		{"tar", "--extract", "--file", source + ".tar"},
		// Without its path, which is new each time, the build can be cached.
		{"go", "build", "-trimpath", "-buildvcs=false", "-o", path, "./cmd/kelpie"},
	} {
		cmd := exec.Command(step[0], step[1:]...)
		cmd.Dir, cmd.Env = source, append(os.Environ(), "CGO_ENABLED=0")
		if out, err := cmd.CombinedOutput(); err != nil {
			return "", fmt.Errorf("cannot build the release: %s: %w\n%s", cmd, err, out)
		}
	}
	return path, nil
})

// Release is Binary for the last release, which it builds from the repository's history.
func Release(t testing.TB) string {
	t.Helper()
	Need(t, "git", "tar")
	if r := Try(t, "git", "-C", Root(), "cat-file", "-e", releaseCommit); r.Code != 0 {
		lack(t, "the release's commit is missing; use a clone with the whole history, or run: git fetch --unshallow\n"+r.Stderr)
	}
	path, err := buildRelease()
	Check(t, err)
	return path
}
