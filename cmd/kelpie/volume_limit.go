package main

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/units"
)

func volumeLimitCommand() *cli.Command {
	return reporting(cli.Command{
		Name: "limit", ArgsUsage: "NAME",
		Usage: "limit a volume's IOPS and bandwidth, or show its limits",
		Description: help("A limit counts reads and writes together, on each node. It applies at once: requests over it wait.\n"+
			"A volume saves up a quarter of a second for bursts. New clones start with its limits.",
			"kelpie volume limit db --iops 5000 --bandwidth 200M", "kelpie volume limit db --iops none", "kelpie volume limit db"),
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "iops", Usage: "allow `N` requests a second; 0 or none lifts the limit"},
			&cli.StringFlag{Name: "bandwidth", Usage: "allow `SIZE` a second; 0 or none lifts the limit"},
		},
	}, onVolume(limitVolume))
}

func limitVolume(in invocation, name string) error {
	limits, err := applyLimits(in, name)
	if err != nil {
		return err
	}
	if limits == (api.Limits{}) {
		return in.reportf(limits, "Volume %q has no limits.", name)
	}
	return in.reportf(limits, "Volume %q is limited to %s.", name, describeLimits(limits))
}

func applyLimits(in invocation, name string) (api.Limits, error) {
	iops, badIOPS := limitFlag(in, "iops", parseIOPS)
	bandwidth, badBandwidth := limitFlag(in, "bandwidth", parseBandwidth)
	if err := cmp.Or(badIOPS, badBandwidth); err != nil {
		return api.Limits{}, err
	}
	if iops == nil && bandwidth == nil {
		v, err := call(in, api.GetVolume, api.VolumeName{Name: name})
		return v.Limits, err
	}
	return call(in, api.LimitVolume, api.LimitsChange{Name: name, IOPS: iops, BandwidthBytes: bandwidth})
}

// limitFlag returns nil if the flag was not given.
func limitFlag(in invocation, flag string, parse func(string) (int64, error)) (*int64, error) {
	switch {
	case !in.IsSet(flag):
		return nil, nil
	case in.String(flag) == "none":
		return new(int64), nil
	}
	limit, err := parse(in.String(flag))
	return &limit, asUsage(err)
}

func parseIOPS(text string) (int64, error) {
	iops, err := strconv.ParseInt(text, 10, 64)
	if err != nil {
		return 0, fmt.Errorf("%q is not a number of requests a second\nGive a whole number, such as 5000, or none.", text)
	}
	return iops, catalog.Limits{IOPS: iops}.Check()
}

func parseBandwidth(text string) (int64, error) {
	bytes, err := units.ParseSize(strings.TrimSuffix(text, "/s"))
	return bytes, cmp.Or(err, catalog.Limits{Bandwidth: bytes}.Check())
}

func describeLimits(l api.Limits) string {
	var each []string
	if l.IOPS > 0 {
		each = append(each, fmt.Sprintf("%d IOPS", l.IOPS))
	}
	if l.BandwidthBytes > 0 {
		each = append(each, units.Size(l.BandwidthBytes)+"/s")
	}
	return cmp.Or(strings.Join(each, " and "), "none")
}
