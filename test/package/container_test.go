//go:build packages

package packaging

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/kelpie/kelpie/test/rig"
)

// container is a host that has booted systemd. It has this host's programs under
// an overlay, a new /etc, and no network.
type container struct {
	t    *testing.T
	root string
	init string // The id of its first process.
}

func boot(t *testing.T) container {
	rig.Need(t, "systemd-nspawn", "nsenter", "dpkg")
	if os.Geteuid() != 0 {
		t.Fatal("only root can boot a container")
	}
	dir := rig.Dir(t)
	argv := append([]string{"unshare", "--mount", "--net", source("test/package/boot"), dir}, controlGroups(t)...)
	nspawn := rig.Start(t, argv...)
	t.Cleanup(nspawn.Stop)

	c := container{t: t, root: dir + "/root"}
	rig.Await(t, "systemd to listen", func() bool {
		if !nspawn.Running() {
			t.Fatal("the container did not boot")
		}
		c.init = strings.TrimSpace(read(t, fmt.Sprintf("/proc/%d/task/%[1]d/children", nspawn.PID())))
		_, err := os.Stat("/proc/" + c.init + "/root/run/kelpie-test.booted")
		return err == nil
	})
	return c
}

// controlGroups makes the container a group in each hierarchy that systemd uses.
// They have one name, or systemd-nspawn makes more.
func controlGroups(t *testing.T) (groups []string) {
	for _, hierarchy := range []string{"/sys/fs/cgroup", "/sys/fs/cgroup/unified", "/sys/fs/cgroup/systemd"} {
		if _, err := os.Stat(hierarchy + "/cgroup.procs"); err != nil {
			continue
		}
		group := fmt.Sprintf("%s/kelpie-test%d", hierarchy, os.Getpid())
		rig.Check(t, os.Mkdir(group, 0o755))
		t.Cleanup(func() { removeGroup(t, group) })
		groups = append(groups, group)
	}
	return groups
}

func removeGroup(t *testing.T, group string) {
	var all []string
	rig.Check(t, filepath.WalkDir(group, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() {
			all = append(all, path)
		}
		return err
	}))
	for _, path := range slices.Backward(all) {
		rig.Check(t, os.Remove(path))
	}
}

// try runs a shell's script as the container's root.
func (c container) try(script string) rig.Result {
	c.t.Helper()
	return rig.Try(c.t, "nsenter", "--all", "--root", "--wd", "--target", c.init,
		"env", "-i", "PATH=/usr/sbin:/usr/bin", "sh", "-ec", script)
}

// run runs a script that must succeed, and print each phrase.
func (c container) run(script string, phrases ...string) string {
	c.t.Helper()
	r := c.try(script)
	if r.Code != 0 {
		c.t.Log(c.try("journalctl --no-pager -n 40 -u kelpie").Stdout)
	}
	rig.Contains(c.t, r.Want(c.t, 0).Stdout, phrases...)
	return r.Stdout
}
