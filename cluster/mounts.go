package cluster

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/kelpie/kelpie/internal/disk"
	"github.com/kelpie/kelpie/internal/health"
	"github.com/kelpie/kelpie/internal/node"
	"github.com/kelpie/kelpie/internal/poll"
	"github.com/kelpie/kelpie/internal/store"
)

// mountCheckEvery is how soon status follows a change to where the disks lie.
const mountCheckEvery = 5 * time.Second

// mountWatcher names the disks that probably do not lie where the operator thinks.
// Status reads its last findings, since a look at a dead mount can hang.
type mountWatcher struct {
	config   *Config
	warnings atomic.Pointer[[]health.Trouble]
}

func (w *mountWatcher) troubles() []health.Trouble {
	if warnings := w.warnings.Load(); warnings != nil {
		return *warnings
	}
	return nil
}

func (w *mountWatcher) run(ctx context.Context) {
	w.look()
	for poll.Sleep(ctx, mountCheckEvery) {
		w.look()
	}
}

func (w *mountWatcher) look() {
	fstab, _ := os.ReadFile("/etc/fstab") // A container has none.
	h := hostMounts{dir: locate(w.config.Dir), expected: mountPoints(string(fstab))}
	for _, d := range w.config.disks() {
		h.disks = append(h.disks, locate(d.Path))
	}
	var warnings []health.Trouble
	for _, d := range h.disks {
		doubt := h.doubt(d)
		if doubt == "" || !w.inUseUnconfirmed(d.path) {
			continue
		}
		warnings = append(warnings, health.Trouble{Warning: true, Problem: fmt.Sprintf("disk %[1]s:%[2]s %[3]s\n"+
			"If that is a mistake, give the node the right --disk, and run: kelpie disk drain %[1]s:%[2]s. If it is meant, run there: touch %[4]s",
			w.config.Name, d.path, doubt, filepath.Join(d.path, node.DiskMarker))})
	}
	w.warnings.Store(&warnings)
}

// inUseUnconfirmed reports whether path is a disk, or is about to become one, and the
// operator has not marked it. The mount point of a missing disk is not one.
func (w *mountWatcher) inUseUnconfirmed(path string) bool {
	if _, err := os.Stat(filepath.Join(path, node.DiskMarker)); err == nil {
		return false
	}
	if _, err := store.ReadLabel(disk.OS{}, path); err == nil {
		return true
	}
	_, member, err := node.Recall(disk.OS{}, w.config.Dir)
	return err == nil && !member
}

// location is where a directory lies, or would if it were made.
type location struct {
	path     string
	resolved string // Without symbolic links.
	onRoot   bool   // It is on the root file system.
	inMemory bool   // It is on tmpfs or ramfs.
}

func locate(path string) location {
	l := location{path: path, resolved: resolve(path)}
	existing, _ := nearest(l.resolved)
	var here, root unix.Stat_t
	if unix.Stat(existing, &here) == nil && unix.Stat("/", &root) == nil {
		l.onRoot = here.Dev == root.Dev
	}
	var fs unix.Statfs_t
	if unix.Statfs(existing, &fs) == nil {
		l.inMemory = fs.Type == unix.TMPFS_MAGIC || fs.Type == unix.RAMFS_MAGIC
	}
	return l
}

func (l location) under(dir string) bool { return strings.HasPrefix(l.resolved+"/", dir+"/") }

// hostMounts is what the disks of a node are judged by.
type hostMounts struct {
	dir      location
	disks    []location
	expected []string // The mount points in fstab.
}

// doubt says why a disk's place looks like a mistake, or returns "". One in the node's
// own directory is taken to be meant for the root file system.
func (h hostMounts) doubt(d location) string {
	if d.inMemory {
		return "is on tmpfs, so it loses all its data when the host restarts"
	}
	if !d.onRoot {
		return ""
	}
	if i := slices.IndexFunc(h.expected, d.under); i >= 0 {
		return "is on the root file system, because " + h.expected[i] + " of /etc/fstab is not mounted"
	}
	switch {
	case d.under(h.dir.resolved):
		return ""
	case d.under("/mnt"), d.under("/media"):
		return "is on the root file system, so its path may be mistyped or its device not mounted"
	case slices.ContainsFunc(h.disks, func(other location) bool { return !other.onRoot && !other.inMemory }):
		return "is on the root file system, unlike the node's other disks, so its path may be mistyped"
	}
	return ""
}

// mountPoints returns where fstab(5) mounts devices, other than at the root.
func mountPoints(fstab string) (points []string) {
	for line := range strings.Lines(fstab) {
		fields := strings.Fields(line)
		if len(fields) < 4 || strings.HasPrefix(fields[0], "#") || strings.Contains(fields[3], "bind") {
			continue
		}
		point := filepath.Clean(strings.ReplaceAll(fields[1], `\040`, " "))
		if filepath.IsAbs(point) && point != "/" {
			points = append(points, point)
		}
	}
	return points
}
