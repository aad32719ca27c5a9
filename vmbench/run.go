package vmbench

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/release"
	"github.com/kelpie/kelpie/internal/units"
	"github.com/kelpie/kelpie/vmbench/internal/backend"
	"github.com/kelpie/kelpie/vmbench/internal/result"
	"github.com/kelpie/kelpie/vmbench/internal/usage"
)

// defaultWork is on a disk where /tmp may be in memory, and QEMU's user can reach it.
const defaultWork = "/var/tmp"

// run is one command's work.
type run struct {
	Options
	result   *result.Run
	storage  backend.Config
	probes   []usage.Probe
	progress progress
	named    int
}

// newRun checks the options against the cluster. It makes nothing.
func newRun(ctx context.Context, command string, o Options) (*run, error) {
	if err := o.check(); err != nil {
		return nil, err
	}
	r := &run{Options: o, probes: usage.Local(), progress: progress{show: o.Progress}}
	// With 50 random bits in every name, no two runs meet.
	id := "vmbench-" + strings.ToLower(rand.Text()[:10])
	r.result = &result.Run{Version: result.Version, Command: command, ID: id, Started: time.Now(), Fleets: []*result.Fleet{}}
	r.Out, r.Log = cmp.Or(o.Out, id), cmp.Or(o.Log, io.Discard)
	if err := r.findStorage(ctx); err != nil {
		return nil, err
	}
	if len(r.Sockets) == 0 {
		r.Sockets = []string{r.storage.Socket}
	}
	r.note("This host", "%s, vmbench %s", units.Count(runtime.NumCPU(), "processor"), release.Version())
	return r, nil
}

func (r *run) findStorage(ctx context.Context) error {
	dir, err := filepath.Abs(r.Dir)
	if err != nil {
		return err
	}
	r.storage = backend.Config{Client: api.Client{Dir: r.Dir}, Socket: filepath.Join(dir, "nbd.sock"), Cold: r.Cold, CephPool: r.CephPool}
	if err := r.findImage(ctx); err != nil {
		return err
	}
	status, err := api.GetStatus.Call(ctx, r.storage.Client, api.None{})
	if err != nil {
		return err
	}
	r.note("Cluster", "%s, health %s", units.Count(len(status.Nodes), "node"), status.Health)
	if !slices.Contains(r.Backends, backend.RBD) {
		return nil
	}
	if r.storage.CephConfig, err = filepath.Abs(r.CephConfig); err != nil {
		return err
	}
	r.note("Ceph", "pool %s of %s", r.CephPool, r.CephConfig)
	return backend.CheckCeph(ctx, r.storage)
}

func (r *run) findImage(ctx context.Context) error {
	if r.Image == "" {
		return nil
	}
	volume, _, _ := strings.Cut(r.Image, "@")
	info, err := api.GetVolume.Call(ctx, r.storage.Client, api.VolumeName{Name: volume})
	if err != nil {
		return err
	}
	i := slices.IndexFunc(info.Snapshots, func(s api.Snapshot) bool { return s.String() == r.Image })
	if i < 0 {
		return fmt.Errorf("there is no snapshot %q\nSee: kelpie snapshot list %s", r.Image, volume)
	}
	r.storage.Image, r.storage.Size, r.storage.Socket = &info.Snapshots[i].SnapshotName, info.Snapshots[i].SizeBytes, info.NBDSocket
	caches := "caches kept from fleet to fleet"
	if r.Cold {
		caches = "a new copy for each fleet"
	}
	r.note("Image", "%s, %s, %s; %s", r.Image, units.Size(r.storage.Size), info.Policy, caches)
	return nil
}

// note adds a fact about the run to its results.
func (r *run) note(name, format string, args ...any) {
	r.result.Settings = append(r.result.Settings, result.Setting{Name: name, Value: fmt.Sprintf(format, args...)})
}

// newName returns a name that nothing else has, in this run or in another.
func (r *run) newName() string {
	r.named++
	return fmt.Sprintf("%s-%d", r.result.ID, r.named)
}

// perform gives work a directory, and then reports the fleets that it finished.
func (r *run) perform(work func() error) error {
	if _, err := os.Lstat(r.Out); err != nil {
		defer func() { _ = syscall.Rmdir(r.Out) }() // It stays if it has results.
	}
	if err := r.checkOut(); err != nil {
		return err
	}
	err := r.inWorkDirectory(work)
	r.progress.clear()
	if err != nil {
		r.result.Stopped = err.Error()
	}
	if len(r.result.Fleets) == 0 {
		return err
	}
	return errors.Join(err, r.writeOut(), r.failures())
}

func (r *run) inWorkDirectory(work func() error) error {
	dir, err := filepath.Abs(filepath.Join(cmp.Or(r.Work, defaultWork), r.result.ID))
	if err == nil {
		err = os.Mkdir(dir, 0o700)
	}
	if err != nil {
		return fmt.Errorf("cannot make a directory to work in: %w\nName another place with --work.", err)
	}
	r.storage.Work = dir
	// QEMU may run as another user.
	if err = os.Chmod(dir, 0o711); err == nil {
		err = work()
	}
	return errors.Join(err, os.RemoveAll(dir))
}

// compare has measure run a fleet of each size on each back end. The back ends take
// turns, and another goes first in each repeat, so that a drift favours none.
func (r *run) compare(ctx context.Context, sizes []int, measure func(context.Context, *fleet) error) (err error) {
	backends := backends{}
	defer func() { err = errors.Join(err, backends.close()) }()
	for repeat := range r.Repeats {
		for _, size := range sizes {
			for turn := range r.Backends {
				f := &result.Fleet{Backend: r.Backends[(turn+repeat)%len(r.Backends)], VMs: size, Repeat: repeat + 1}
				r.progress.begin(f, len(r.result.Fleets)+1, r.Repeats*len(sizes)*len(r.Backends))
				b, err := backends.open(ctx, r, f.Backend)
				if err == nil {
					err = r.runFleet(ctx, b, f, measure)
				}
				if err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// backends are those that are open, by name.
type backends map[string]*backend.Backend

// open returns a back end, which in a cold run has never been used.
func (all backends) open(ctx context.Context, r *run, name string) (*backend.Backend, error) {
	if r.Cold {
		if err := all.close(); err != nil {
			return nil, err
		}
	}
	if all[name] == nil {
		r.progress.step("readying the image", 0)
		b, err := backend.Open(ctx, name, r.newName()+"-image", r.storage)
		if err != nil {
			return nil, err
		}
		all[name] = b
	}
	return all[name], nil
}

func (all backends) close() (err error) {
	for _, b := range all {
		err = errors.Join(err, b.Close())
	}
	clear(all)
	return err
}
