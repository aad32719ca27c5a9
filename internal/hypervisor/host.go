// Package hypervisor is what Kelpie knows of libvirt: how to reach it, how to
// describe an export to it, and how to look after the domains that use one.
package hypervisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/digitalocean/go-libvirt"
	"github.com/digitalocean/go-libvirt/socket/dialers"
)

// SystemURI names the libvirt that runs a host's VMs.
const SystemURI = "qemu:///system"

const (
	// connectTimeout lets systemd start a daemon that it had left asleep.
	connectTimeout = 30 * time.Second
	// closeTimeout bounds the goodbye to a remote daemon.
	closeTimeout = time.Second
)

// Host is a connection to a libvirt daemon. Its calls take no context: Close
// ends those that wait.
type Host struct {
	*libvirt.Libvirt
	URI     string
	Version Version
	socket  net.Conn // Nil unless the daemon is on this machine.
}

// ParseURI accepts a libvirt URI for QEMU.
func ParseURI(uri string) (*url.URL, error) {
	parsed, err := url.Parse(uri)
	if err != nil || parsed.Path == "" || (parsed.Scheme != "qemu" && !strings.HasPrefix(parsed.Scheme, "qemu+")) {
		return nil, fmt.Errorf("%q is not a libvirt URI for QEMU\nUse one like %s.", uri, SystemURI)
	}
	return parsed, nil
}

// Connect opens a URI such as qemu:///system, qemu+unix:///system?socket=PATH or
// qemu+ssh://HOST/system. The connection outlives ctx, so that a caller who is
// interrupted can still clean up.
func Connect(ctx context.Context, uri string) (*Host, error) {
	parsed, err := ParseURI(uri)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, connectTimeout, errors.New("it does not answer"))
	defer cancel()
	h := &Host{URI: uri}
	if IsLocal(parsed) {
		err = h.openLocal(ctx, parsed)
	} else {
		err = h.openRemote(ctx, parsed)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot reach libvirt at %s: %w\nCheck that it runs, and that this user is root or in the group libvirt.",
			uri, cmp.Or(context.Cause(ctx), err))
	}
	return h, nil
}

// IsLocal reports whether the URI names a daemon on this machine, by its socket.
func IsLocal(uri *url.URL) bool {
	return uri.Scheme == "qemu+unix" || uri.Scheme == "qemu" && uri.Host == ""
}

func (h *Host) openLocal(ctx context.Context, uri *url.URL) (err error) {
	for _, path := range socketPaths(uri) {
		if h.socket, err = new(net.Dialer).DialContext(ctx, "unix", path); err == nil || errors.Is(err, os.ErrPermission) {
			break
		}
	}
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, h.Close)()
	h.Libvirt = libvirt.NewWithDialer(dialers.NewAlreadyConnected(&mender{Conn: h.socket}))
	if err := h.ConnectToURI(libvirt.RemoteURI(uri)); err != nil {
		h.Close()
		return err
	}
	return h.askVersion()
}

// socketPaths lists where a local daemon may listen: QEMU's own, then libvirtd.
func socketPaths(uri *url.URL) []string {
	if path := uri.Query().Get("socket"); path != "" {
		return []string{path}
	}
	dir := "/run"
	if uri.Path == "/session" {
		cache, _ := os.UserCacheDir() // Without one, no socket is found.
		dir = cmp.Or(os.Getenv("XDG_RUNTIME_DIR"), cache)
	}
	return []string{filepath.Join(dir, "libvirt", "virtqemud-sock"), filepath.Join(dir, "libvirt", "libvirt-sock")}
}

// openRemote leaves the transport to go-libvirt, which cannot be interrupted. An
// attempt that is given up closes itself when it ends.
func (h *Host) openRemote(ctx context.Context, uri *url.URL) error {
	attempt, ended := &Host{URI: h.URI}, make(chan error)
	go func() {
		var err error
		if attempt.Libvirt, err = libvirt.ConnectToURI(uri); err == nil {
			err = attempt.askVersion()
		}
		select {
		case ended <- err:
		case <-ctx.Done():
			if err == nil {
				attempt.Close()
			}
		}
	}()
	select {
	case err := <-ended:
		*h = *attempt
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (h *Host) askVersion() error {
	version, err := h.ConnectGetLibVersion()
	if err != nil {
		h.Close()
	}
	h.Version = Version(version)
	return err
}

// Close ends the connection, even if the daemon hangs.
func (h *Host) Close() {
	if h.socket != nil {
		_ = h.socket.Close()
		return
	}
	closed := make(chan struct{})
	go func() {
		defer close(closed)
		_ = h.Disconnect() // The daemon may be gone already.
	}()
	select {
	case <-closed:
	case <-time.After(closeTimeout):
	}
}
