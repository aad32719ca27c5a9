package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/internal/cmdline"
	"github.com/kelpie/kelpie/vmbench"
)

// measuring completes a command that makes a run. Its read takes the command's own
// flags, and returns the run.
func measuring(c cli.Command, read func(*flags, vmbench.Options) func(context.Context) error) *cli.Command {
	c.Flags = slices.Concat(c.Flags, commonFlags())
	return cmdline.Command(c, func(c *cli.Context) error {
		f := &flags{Context: c}
		measure := read(f, f.options())
		if f.mistake != nil {
			return f.mistake
		}
		ctx, stop := interruptible(c.Context, c.App.ErrWriter)
		defer stop()
		err := measure(ctx)
		if errors.Is(err, vmbench.ErrInvalid) {
			return cmdline.AsUsage(err)
		}
		return err
	})
}

func dirFlag() cli.Flag { return cmdline.DirFlag("the state `DIR` of a node on this host") }

func jsonFlag() cli.Flag { return cmdline.Switch("json", "print result.json") }

func commonFlags() []cli.Flag {
	return []cli.Flag{
		flag("image", "", "the snapshot to clone, as `NAME@SNAP`"),
		&cli.StringFlag{Name: "backends", DefaultText: "thin, and rbd with --ceph", Usage: "compare these `BACKENDS`, with commas: thin, full, qcow2, rbd"},
		flag("repeat", "1", "run each fleet `N` times"),
		cmdline.Switch("cold", "give each fleet a new copy of the image, which no cache holds"),
		&cli.StringSliceFlag{Name: "socket", Usage: "the `PATH` of a gateway's NBD socket, if not that of --dir; may be repeated"},
		flag("ceph", "", "the configuration `FILE` of a Ceph cluster"),
		flag("ceph-pool", "rbd", "the `POOL` for RBD images"),
		&cli.StringFlag{Name: "work", DefaultText: "/var/tmp", Usage: "keep overlays in `DIR` during the run"},
		&cli.StringFlag{Name: "out", DefaultText: "a new one", Usage: "write the results in `FOLDER`"},
		dirFlag(), jsonFlag(),
	}
}

func (f *flags) options() vmbench.Options {
	o := vmbench.Options{
		Dir: f.String("dir"), Image: f.String("image"), Repeats: f.number("repeat"), Cold: f.Bool("cold"),
		Backends: []string{"thin"}, Sockets: f.StringSlice("socket"),
		CephConfig: f.String("ceph"), CephPool: f.String("ceph-pool"), Work: f.String("work"), Out: f.String("out"),
		Log: f.App.Writer, Progress: func(text string) { cmdline.Progress(f.App.ErrWriter, text) },
	}
	if o.Dir == "" {
		f.refuse("dir", errors.New("it is empty\nName a node's directory."))
	}
	if f.IsSet("backends") {
		o.Backends = strings.Split(strings.ReplaceAll(f.String("backends"), " ", ""), ",")
	} else if o.CephConfig != "" {
		o.Backends = append(o.Backends, "rbd")
	}
	if f.Bool("json") {
		o.Log, o.JSON = nil, f.App.Writer
	}
	return o
}

// interruptible returns a context that ends on a signal. No later one cuts the
// cleaning up short, and neither does a closed terminal or pipe.
func interruptible(parent context.Context, stderr io.Writer) (ctx context.Context, stop func()) {
	ctx, cancel := context.WithCancelCause(parent)
	signals, pipes, done := make(chan os.Signal, 1), make(chan os.Signal, 1), make(chan struct{})
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM)
	if !signal.Ignored(syscall.SIGHUP) { // As it is under nohup.
		signal.Notify(signals, syscall.SIGHUP)
	}
	signal.Notify(pipes, syscall.SIGPIPE)
	go func() {
		defer close(done)
		for range signals {
			cancel(errors.New("the run was interrupted"))
			fmt.Fprintln(stderr, "\nvmbench: removing what the run made")
		}
	}()
	return ctx, func() {
		signal.Stop(signals)
		signal.Stop(pipes)
		close(signals)
		<-done
	}
}
