package backend

import (
	"context"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"

	"libvirt.org/go/libvirtxml"
)

// overlays is qcow2 files over one raw copy of the image.
type overlays struct {
	Config
	base string
}

func (o *overlays) path(disk string) string { return filepath.Join(o.Work, disk+".qcow2") }

func (o *overlays) prepare(ctx context.Context) error { return o.download(ctx, o.base) }

func (o *overlays) discard(context.Context) error { return removeFile(o.rawPath(o.base)) }

func (o *overlays) create(ctx context.Context, disk string) (int64, error) {
	args := []string{"create", "-q", "-f", "qcow2"}
	if o.Image != nil {
		args = append(args, "-F", "raw", "-b", o.rawPath(o.base))
	}
	return 0, runTool(ctx, "qemu-img", append(args, o.path(disk), strconv.FormatInt(o.Size, 10))...)
}

func (o *overlays) remove(_ context.Context, disk string) error { return removeFile(o.path(disk)) }

func (o *overlays) attach(disk string, element *libvirtxml.DomainDisk) {
	element.Driver.Type, element.Driver.IO = "qcow2", "native"
	element.Source = &libvirtxml.DomainDiskSource{File: &libvirtxml.DomainDiskSourceFile{File: o.path(disk)}}
}

func (o *overlays) blockdev(disk string) map[string]any {
	file := func(path string) map[string]any {
		return map[string]any{"driver": "file", "filename": path, "aio": "native", "cache": uncached}
	}
	overlay := map[string]any{"driver": "qcow2", "file": file(o.path(disk))}
	if o.Image != nil {
		overlay["backing"] = map[string]any{"driver": "raw", "read-only": true, "file": file(o.rawPath(o.base))}
	}
	return overlay
}

func (c Config) rawPath(name string) string { return filepath.Join(c.Work, name+".raw") }

// download copies the image to a sparse file that only its owner can read. libvirt
// hands that to QEMU's user.
func (c Config) download(ctx context.Context, name string) error {
	source, err := json.Marshal(map[string]any{
		"driver": "nbd", "export": c.Image.String(), "server": map[string]string{"type": "unix", "path": c.Socket},
	})
	if err != nil {
		return err
	}
	if err := os.WriteFile(c.rawPath(name), nil, 0o600); err != nil {
		return err
	}
	// Without the page cache, no write is left to disturb the first fleet.
	return runTool(ctx, "qemu-img", "convert", "-t", "none", "-O", "raw", "json:"+string(source), c.rawPath(name))
}

func removeFile(path string) error {
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
