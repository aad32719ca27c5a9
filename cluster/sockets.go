package cluster

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/kelpie/kelpie/api"
)

const (
	// maxSocketPath is what fits in the kernel's sockaddr_un.
	maxSocketPath = len(unix.RawSockaddrUnix{}.Path) - 1
	// noGroup leaves a socket in the daemon's own group.
	noGroup = -1
)

// qemuGroups are those of libvirt's QEMU, on Debian's kin and on Fedora's.
var qemuGroups = [...]string{"libvirt-qemu", "qemu"}

func nbdSocketPath(dir string) string { return filepath.Join(dir, "nbd.sock") }

func checkSocketPath(path string) error {
	if len(path) > maxSocketPath {
		return api.Errorf(api.Invalid, "the socket path %s is too long: it has %d bytes, and the limit is %d\nUse a shorter --dir.",
			path, len(path), maxSocketPath)
	}
	if info, err := os.Lstat(path); err == nil && info.Mode()&fs.ModeSocket == 0 {
		return api.Errorf(api.Invalid, "%s is in the way: it is not a socket\nMove it, or use another --dir.", path)
	}
	return nil
}

// listenOnSocket replaces a stale socket, so the directory must be locked.
// Closing the listener removes the socket.
func listenOnSocket(path string, mode fs.FileMode, group int) (net.Listener, error) {
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	// The file takes the socket's mode, so it is never open to others.
	config := net.ListenConfig{Control: control(func(fd int) error { return unix.Fchmod(fd, 0o600) })}
	l, err := config.Listen(context.Background(), "unix", path)
	if err != nil {
		return nil, err
	}
	if group != noGroup {
		err = os.Chown(path, -1, group)
	}
	if err == nil {
		err = os.Chmod(path, mode)
	}
	if err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

// socketGroup returns the id of the group that may use the NBD socket.
func socketGroup(name string) (int, error) {
	if name != "" {
		return usableGroup(name)
	}
	for _, name := range qemuGroups {
		if id, err := usableGroup(name); err == nil && canGiveTo(id) {
			return id, nil
		}
	}
	return noGroup, nil
}

func usableGroup(name string) (int, error) {
	number := name
	if g, err := user.LookupGroup(name); err == nil {
		number = g.Gid
	}
	id, err := strconv.Atoi(number)
	if err != nil || id < 0 {
		return noGroup, api.Errorf(api.Invalid, "there is no group %q\n"+
			"Give --socket-group the name or number of the group that QEMU runs in.", name)
	}
	own, _ := os.Getgroups() // If they are unknown, only the main one counts.
	if os.Geteuid() != 0 && id != os.Getegid() && !slices.Contains(own, id) {
		return noGroup, api.Errorf(api.Invalid, "cannot give the NBD socket to group %q\nRun as root, or as a member of that group.", name)
	}
	return id, nil
}

// canGiveTo tries the group on a pipe, because root in a container may lack it,
// or lack the right to give files away.
func canGiveTo(group int) bool {
	r, w, err := os.Pipe()
	if err != nil {
		return false
	}
	defer r.Close()
	defer w.Close()
	return r.Chown(-1, group) == nil
}
