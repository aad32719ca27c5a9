// Bench runs the same fio workloads on Kelpie and on Ceph, and prints the figures
// side by side. docs/performance.md has the method.
//
//	go run ./scripts/bench
//	go run ./scripts/bench -systems kelpie -parts suite -only write16 -rounds 1
//
// A missed target is only printed, since a busy machine can cause one. It exits
// with 1 if anything could not be measured.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
)

const (
	mib = 1 << 20
	// suiteMiB is the size of the volume that scripts/suite works on.
	suiteMiB = 1024
)

// options are what the flags ask for.
type options struct {
	systems, parts, only []string
	rounds, seconds      int
	size                 int64 // Of the suite's volume. The other parts scale with it.
	beside               []string
	kelpie, cephPeer     string
	dir, out             string
}

func main() {
	log.SetFlags(log.Ltime)
	o, err := parseFlags(os.Args[1:], os.Stderr)
	if errors.Is(err, flag.ErrHelp) {
		return
	} else if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(2)
	}
	// With SIGPIPE, since Ctrl-C also ends a tee that the log goes through.
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	err = run(ctx, o, os.Stdout)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func parseFlags(args []string, help io.Writer) (o options, err error) {
	flags := flag.NewFlagSet("bench", flag.ContinueOnError)
	flags.SetOutput(help)
	systems := flags.String("systems", kelpieName+","+cephName, "the `LIST` of systems to measure")
	parts := flags.String("parts", strings.Join(partNames, ","), "the `LIST` of parts to run")
	only := flags.String("only", "", "run only this `LIST` of workloads, and the fill that they need")
	size := flags.Int64("mib", suiteMiB, "the size of the suite's volume; the other parts scale with it")
	beside := flags.String("beside", "", "also run `COMMAND` in each round of the suite; it takes the flags of scripts/suite, and prints its line")
	flags.IntVar(&o.rounds, "rounds", 3, "how often to run the suite; the other parts run once")
	flags.IntVar(&o.seconds, "seconds", 6, "the length of the suite's timed workloads; the other parts scale with it")
	flags.StringVar(&o.kelpie, "kelpie", "bin/kelpie", "the `PROGRAM` to measure")
	flags.StringVar(&o.cephPeer, "ceph-peer", "scripts/ceph-peer", "the `SCRIPT` that starts Ceph")
	flags.StringVar(&o.dir, "dir", os.TempDir(), "keep the clusters under `DIR`, whose disk is the one measured")
	flags.StringVar(&o.out, "out", "build/bench", "write results.json and results.md in `DIR`")
	if err := flags.Parse(args); err != nil {
		return o, err
	}
	o.size, o.beside = *size*mib, strings.Fields(*beside)
	switch {
	case flags.NArg() > 0:
		return o, fmt.Errorf("%q is not a flag; see -help", flags.Arg(0))
	case o.rounds < 1 || o.seconds < 1:
		return o, errors.New("-rounds and -seconds must be at least 1")
	case len(o.beside) > 0 && *size != suiteMiB:
		return o, fmt.Errorf("-beside always works on %d MiB; leave out -mib", suiteMiB)
	case *size < 64 || *size > 1<<20 || *size%64 != 0:
		return o, errors.New("-mib must be a multiple of 64, up to 1048576")
	}
	var errs [3]error
	o.systems, errs[0] = pick("system", *systems, []string{kelpieName, cephName})
	o.parts, errs[1] = pick("part", *parts, partNames)
	o.only, errs[2] = pick("workload", *only, workloadNames())
	if err := errors.Join(errs[:]...); err != nil {
		return o, err
	}
	if len(o.plan()) == 0 {
		return o, errors.New("these -systems, -parts and -only leave nothing to measure")
	}
	return o, nil
}

// pick returns the known names that a list has, in their own order.
func pick(what, list string, known []string) ([]string, error) {
	asked := strings.FieldsFunc(list, func(r rune) bool { return r == ',' })
	for _, name := range asked {
		if !slices.Contains(known, name) {
			return nil, fmt.Errorf("there is no %s %q; use %s", what, name, strings.Join(known, ", "))
		}
	}
	return slices.DeleteFunc(slices.Clone(known), func(name string) bool { return !slices.Contains(asked, name) }), nil
}
