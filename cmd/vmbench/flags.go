package main

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/internal/cmdline"
	"github.com/kelpie/kelpie/internal/units"
	"github.com/kelpie/kelpie/vmbench"
)

// flags reads a command line's values, and keeps the first mistake among them.
// Package vmbench judges whether they make sense.
type flags struct {
	*cli.Context
	mistake error
}

func flag(name, value, usage string) cli.Flag {
	return &cli.StringFlag{Name: name, Value: value, DefaultText: value, Usage: usage}
}

func (f *flags) refuse(name string, err error) {
	if f.mistake == nil && err != nil {
		f.mistake = cmdline.Usagef("--%s: %w", name, err)
	}
}

func (f *flags) whole(name, text string) int {
	n, err := strconv.ParseInt(strings.TrimSpace(text), 10, 32)
	if err != nil {
		f.refuse(name, fmt.Errorf("%q is not a whole number", text))
	}
	return int(n)
}

func (f *flags) number(name string) int { return f.whole(name, f.String(name)) }

func (f *flags) percent(name string) int {
	return f.whole(name, strings.TrimSuffix(f.String(name), "%"))
}

func (f *flags) numbers(name string) (list []int) {
	for text := range strings.SplitSeq(f.String(name), ",") {
		list = append(list, f.whole(name, text))
	}
	return list
}

func (f *flags) size(name string) int64 {
	size, err := units.ParseSize(f.String(name))
	f.refuse(name, err)
	return size
}

func (f *flags) duration(name string) time.Duration {
	d, err := units.ParseDuration(f.String(name))
	f.refuse(name, err)
	return d
}

// workloadFlags describe the requests of whose. Each flag's name begins with prefix.
func workloadFlags(prefix, whose, blockSize, writes, random, depth string) []cli.Flag {
	return []cli.Flag{
		flag(prefix+"block-size", blockSize, "the `SIZE` of "+whose+" requests"),
		flag(prefix+"writes", writes, "the `PERCENT` of "+whose+" requests that write"),
		flag(prefix+"random", random, "the `PERCENT` of "+whose+" requests that seek"),
		flag(prefix+"depth", depth, "keep `N` of "+whose+" requests in flight"),
	}
}

func (f *flags) workload(prefix string) vmbench.Workload {
	return vmbench.Workload{
		BlockSize: f.size(prefix + "block-size"), Depth: f.number(prefix + "depth"),
		WritePercent: f.percent(prefix + "writes"), RandomPercent: f.percent(prefix + "random"),
	}
}
