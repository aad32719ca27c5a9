package main

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/units"
)

func waitCommand() *cli.Command {
	return reporting(cli.Command{
		Name:  "wait",
		Usage: "wait until health is ok and no data is moving",
		Description: help("It exits 1, and says what it was waiting for, if the timeout passes first.",
			"kelpie cluster wait --timeout 10m"),
		Flags: []cli.Flag{&cli.StringFlag{Name: "timeout", Value: "60s", Usage: "give up after this `DURATION`"}},
	}, waitForCluster)
}

func waitForCluster(in invocation) error {
	timeout, err := in.duration("timeout")
	if err != nil {
		return err
	}
	s, err := in.client().AwaitRest(in.Context.Context, timeout, func(s api.Status) { in.progress(describeWait(s)) })
	in.progress("")
	if errors.Is(err, api.ErrNotAtRest) {
		reasons := strings.TrimSuffix(bullets("Problems", s.Problems)+bullets("Pending", s.Pending), "\n")
		err = fmt.Errorf("%w after %s, and its health is %s\n%s", err, units.Duration(timeout), s.Health, reasons)
		return errors.Join(err, in.report(s, func(io.Writer) {}))
	}
	if err != nil {
		return err
	}
	return in.reportf(s, "Health is ok, and no data is moving.")
}

func describeWait(s api.Status) string {
	if s.Moving.BytesLeft > 0 {
		return "moving " + describeMoving(s.Moving)
	}
	first, _, _ := strings.Cut(strings.Join(slices.Concat(s.Problems, s.Pending), "\n"), "\n")
	return fmt.Sprintf("%s: %s", s.Health, first)
}
