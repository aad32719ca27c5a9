package main

import (
	"context"
	"fmt"
	"io"
	"math"
	"strings"
	"time"

	"github.com/urfave/cli/v2"
	"golang.org/x/term"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/cmdline"
	"github.com/kelpie/kelpie/internal/rates"
	"github.com/kelpie/kelpie/internal/units"
)

// Every sample asks all nodes, and a closed volume's counters are kept for minutes only.
const shortestInterval, longestInterval = 100 * time.Millisecond, time.Minute

func topCommand() *cli.Command {
	return reporting(cli.Command{
		Name:  "top",
		Usage: "show the rates and latencies of volumes, nodes and disks",
		Description: help("On a terminal it refreshes until Ctrl-C. Otherwise, and with --json, it prints one sample.\n"+
			"It covers the whole cluster, and needs no quorum.",
			"kelpie top", "kelpie top --interval 10s --json | jq .total"),
		Flags: []cli.Flag{&cli.StringFlag{Name: "interval", Value: "1s", Usage: "take each sample over this `DURATION`"}},
	}, showTop)
}

func showTop(in invocation) error {
	interval, err := in.duration("interval")
	if err != nil {
		return err
	} else if interval < shortestInterval || interval > longestInterval {
		return usagef("--interval must be from %s to %s, not %q", units.Duration(shortestInterval), units.Duration(longestInterval), in.String("interval"))
	}
	s := sampler{client: in.client(), interval: interval}
	if s.last, err = call(in, api.GetTraffic, api.None{}); err != nil {
		return err
	}
	if fd, ok := cmdline.Terminal(in.App.Writer); ok && !in.Bool("json") {
		return followTop(in, fd, s)
	}
	sample, err := s.next(in.Context.Context)
	if err != nil {
		return err
	}
	return in.reportf(sample, "%s", strings.Join(topLines(sample, math.MaxInt), "\n"))
}

// sampler reads the cluster's counters again and again.
type sampler struct {
	client   api.Client
	interval time.Duration
	last     api.Traffic
}

func (s *sampler) next(ctx context.Context) (_ rates.Cluster, err error) {
	select {
	case <-time.After(s.interval):
	case <-ctx.Done():
		return rates.Cluster{}, context.Cause(ctx)
	}
	before := s.last
	if s.last, err = api.GetTraffic.Call(ctx, s.client, api.None{}); err != nil {
		return rates.Cluster{}, err
	}
	return rates.Between(before, s.last), nil
}

// followTop outlasts a restart of the node, and shows no figures meanwhile.
func followTop(in invocation, fd int, s sampler) error {
	ctx, stop := interruptible(in.Context.Context)
	defer stop()
	for {
		sample, err := s.next(ctx)
		if ctx.Err() != nil {
			return nil // An interrupt is the way to end it.
		}
		width, height := screenSize(fd)
		lines := []string{fmt.Sprintf("%s, every %s. Ctrl-C ends it.", time.Now().Format(time.TimeOnly), units.Duration(s.interval)), ""}
		if err != nil {
			lines = append(lines, strings.Split(err.Error(), "\n")...)
		} else {
			lines = append(lines, topLines(sample, height-len(lines)-1)...)
		}
		if err := repaint(in.App.Writer, lines, width, height); err != nil {
			return err
		}
	}
}

func screenSize(fd int) (width, height int) {
	if width, height, err := term.GetSize(fd); err == nil && width > 0 && height > 0 {
		return width, height
	}
	return 80, 24 // A serial line does not know.
}

// repaint writes over the last screen. It keeps off the last row and column, where
// a terminal would scroll or wrap.
func repaint(w io.Writer, lines []string, width, height int) error {
	const home, clearLine, clearRest = "\x1b[H", "\x1b[K", "\x1b[J"
	screen := home
	for _, line := range lines[:min(len(lines), height-1)] {
		screen += fmt.Sprintf("%.*s%s\n", width-1, line, clearLine)
	}
	_, err := io.WriteString(w, screen+clearRest)
	return err
}
