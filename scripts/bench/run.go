package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/kelpie/kelpie/internal/disk"
	"github.com/kelpie/kelpie/internal/units"
)

// system is a cluster of one of the stores under test.
type system interface {
	start(ctx context.Context) error
	// stop ends every daemon, also after a start that failed.
	stop() error
	create(ctx context.Context, volume string, size int64) error
	clone(ctx context.Context, parent, volume string) error
	// forget empties the daemons' own caches.
	forget(ctx context.Context) error
	// engine returns the arguments by which fio reaches a volume.
	engine(volume string) []string
	// environment is what a client needs in its own.
	environment() []string
	// daemons returns their process ids, by name.
	daemons() (map[string]int, error)
}

// run takes every turn, and reports what it has even if some fail.
func run(ctx context.Context, o options, out io.Writer) error {
	turns := o.plan()
	if err := o.prepare(turns); err != nil {
		return err
	}
	r := newResults(ctx, o)
	log.Printf("results.md and results.json in %s grow with each turn", o.out)
	var failures []error
	for i, t := range turns {
		log.Printf("%d of %d: %s on %s", i+1, len(turns), t.title, t.system)
		err := errors.Join(o.take(ctx, t, r), r.save(o.out))
		if ctx.Err() != nil {
			failures = append(failures, errors.New("interrupted"))
			break
		} else if err != nil {
			log.Print(err)
			failures = append(failures, fmt.Errorf("%s on %s: %w", t.title, t.system, err))
		}
	}
	_, err := fmt.Fprint(out, r.markdown())
	return errors.Join(append(failures, err)...)
}

// prepare finds at the start what would otherwise fail after minutes.
func (o options) prepare(turns []turn) error {
	space, err := disk.OS{}.Space(o.dir)
	if err != nil {
		return err
	}
	for _, t := range turns {
		if t.space() > space.Free {
			return fmt.Errorf("%q needs %s, and %s has %s free\nChoose another -dir, fewer -parts or a smaller -mib.",
				t.title, units.Size(t.space()), o.dir, units.Size(space.Free))
		}
	}
	return errors.Join(o.findTools(), os.MkdirAll(o.out, 0o755))
}

// take runs a turn in a directory of its own. No other system exists meanwhile.
func (o options) take(ctx context.Context, t turn, r *results) (err error) {
	dir, err := os.MkdirTemp(o.dir, "bench")
	if err != nil {
		return err
	}
	defer func() {
		err = errors.Join(err, os.RemoveAll(dir), syncDisk(o.dir)) // The next turn must not pay for this one.
	}()
	if dir, err = filepath.Abs(dir); err != nil {
		return err
	}
	var s system
	switch t.system {
	case besideName:
		return o.runBeside(ctx, t, dir, r)
	case kelpieName:
		s = &kelpie{program: o.kelpie, dir: dir, layout: t.layout}
	case cephName:
		s = &ceph{script: o.cephPeer, dir: filepath.Join(dir, "ceph"), osds: t.nodes, osdSize: t.space()}
	}
	defer func() { err = errors.Join(err, s.stop()) }()
	if err := s.start(ctx); err != nil {
		return err
	}
	return t.play(ctx, s, dir, r)
}

// play fills the volumes, and runs the jobs.
func (t turn) play(ctx context.Context, s system, dir string, r *results) error {
	var volumes []string
	for i := range t.volumes {
		volumes = append(volumes, fmt.Sprint("bench", i))
		if err := s.create(ctx, volumes[i], t.size); err != nil {
			return err
		}
	}
	jobs := t.jobs
	if fill := suite[0]; jobs[0].name != fill.name {
		jobs = slices.Concat([]workload{fill}, jobs)
	}
	for _, w := range jobs {
		var err error
		switch {
		case w.name == "clone":
			err, volumes = s.clone(ctx, volumes[0], "clone"), []string{"clone"}
		case t.cold && w.timed:
			err = errors.Join(s.forget(ctx), dropPages(dir))
		}
		if err != nil {
			return err
		}
		measured, err := measure(ctx, s, t.fioArguments(w, s, volumes), w.unit)
		if err != nil {
			return fmt.Errorf("%s: %w", w.name, err)
		}
		w.log(measured.Figure)
		if slices.Contains(t.jobs, w) {
			r.add(t, w, measured)
		}
	}
	return nil
}

func (w workload) log(figure float64) { log.Printf("  %-10s %7.0f %s", w.name, figure, w.unit) }

// syncDisk waits until the file system of dir has nothing left to write.
func syncDisk(dir string) error {
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer f.Close()
	return unix.Syncfs(int(f.Fd()))
}

// dropPages takes the files under dir out of the page cache, and no others.
func dropPages(dir string) error {
	if err := syncDisk(dir); err != nil { // Dirty pages would stay.
		return err
	}
	return filepath.WalkDir(dir, func(path string, entry os.DirEntry, err error) error {
		var f *os.File
		if err == nil && entry.Type().IsRegular() {
			if f, err = os.Open(path); err == nil {
				err = errors.Join(unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED), f.Close())
			}
		}
		if errors.Is(err, os.ErrNotExist) { // A daemon has renamed it.
			return nil
		}
		return err
	})
}
