package backend

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"syscall"
	"time"

	"libvirt.org/go/libvirtxml"
)

// cephTimeout bounds an rbd command that moves no image. By itself it would wait
// for ever for a cluster that is down.
const cephTimeout = 2 * time.Minute

// ceph is RBD images with Ceph's default features, made by the rbd command.
type ceph struct {
	Config
	base string
}

// CheckCeph fails unless the pool answers.
func CheckCeph(ctx context.Context, c Config) error {
	ctx, cancel := context.WithTimeoutCause(ctx, 20*time.Second, errors.New("it does not answer"))
	defer cancel()
	if err := runTool(ctx, "rbd", "--conf", c.CephConfig, "list", "--pool", c.CephPool); err != nil {
		return fmt.Errorf("cannot use the Ceph pool %q of %s: %w\nCheck --ceph and --ceph-pool.", c.CephPool, c.CephConfig, err)
	}
	return nil
}

func (c *ceph) spec(image string) string { return c.CephPool + "/" + image }

func (c *ceph) parent() string { return c.spec(c.base) + "@" + baseSnapshot }

// rbd runs a command to its end even if ctx ends, as one that is cut short can
// leave half an image.
func (c *ceph) rbd(ctx context.Context, args ...string) error {
	ctx = context.WithoutCancel(ctx)
	if args[0] != "import" {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, cephTimeout, errors.New("Ceph does not answer"))
		defer cancel()
	}
	return runTool(ctx, "rbd", slices.Concat([]string{"--conf", c.CephConfig}, args)...)
}

// exitedWith reports whether rbd failed with one of these, which is its exit status.
func exitedWith(err error, causes ...syscall.Errno) bool {
	exit, ok := errors.AsType[*exec.ExitError](err)
	return ok && slices.Contains(causes, syscall.Errno(exit.ExitCode()))
}

func unlessTaken(err error) error {
	if exitedWith(err, syscall.EEXIST) {
		return refused{err}
	}
	return err
}

func (c *ceph) prepare(ctx context.Context) error {
	err := c.download(ctx, c.base)
	if err == nil {
		err = unlessTaken(c.rbd(ctx, "import", "--no-progress", c.rawPath(c.base), c.spec(c.base)))
	}
	if err := errors.Join(err, removeFile(c.rawPath(c.base))); err != nil {
		return err
	}
	if err := c.rbd(ctx, "snap", "create", "--no-progress", c.parent()); err != nil {
		return err
	}
	return c.rbd(ctx, "snap", "protect", c.parent())
}

func (c *ceph) discard(ctx context.Context) error {
	// EINVAL is for a snapshot that was not protected.
	if err := c.rbd(ctx, "snap", "unprotect", c.parent()); err != nil && !exitedWith(err, syscall.ENOENT, syscall.EINVAL) {
		return err
	}
	if err := c.rbd(ctx, "snap", "purge", "--no-progress", c.spec(c.base)); err != nil && !exitedWith(err, syscall.ENOENT) {
		return err
	}
	return c.remove(ctx, c.base)
}

func (c *ceph) create(ctx context.Context, disk string) (int64, error) {
	if c.Image == nil {
		return 0, unlessTaken(c.rbd(ctx, "create", "--size", fmt.Sprintf("%dB", c.Size), c.spec(disk)))
	}
	return 0, unlessTaken(c.rbd(ctx, "clone", c.parent(), c.spec(disk)))
}

func (c *ceph) remove(ctx context.Context, disk string) error {
	if err := c.rbd(ctx, "remove", "--no-progress", c.spec(disk)); !exitedWith(err, syscall.ENOENT) {
		return err
	}
	return nil
}

func (c *ceph) attach(disk string, element *libvirtxml.DomainDisk) {
	element.Source = &libvirtxml.DomainDiskSource{Network: &libvirtxml.DomainDiskSourceNetwork{
		Protocol: "rbd", Name: c.spec(disk), Config: &libvirtxml.DomainDiskSourceNetworkConfig{File: c.CephConfig},
	}}
}

func (c *ceph) blockdev(disk string) map[string]any {
	return map[string]any{"driver": "rbd", "pool": c.CephPool, "image": disk, "conf": c.CephConfig}
}
