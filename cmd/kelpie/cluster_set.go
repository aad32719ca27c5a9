package main

import (
	"io"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/units"
)

func setCommand() *cli.Command {
	return reporting(cli.Command{
		Name: "set", ArgsUsage: "[KEY VALUE]",
		Usage: "change a setting, or show them all",
		Description: help("rebuild-after   how long a disk may be missing before its copies are rebuilt elsewhere\n"+
			"recovery-rate   the most bytes a second that one node fetches; 0 is no limit\n"+
			"scrub-interval  how often everything is read and checked; 0 is never",
			"kelpie cluster set", "kelpie cluster set rebuild-after 15m", "kelpie cluster set recovery-rate 100M"),
	}, set)
}

func set(in invocation) error {
	s, err := applySetting(in)
	if err != nil {
		return err
	}
	rate, interval := "0 (no limit)", "0 (never)"
	if s.RecoveryRate > 0 {
		rate = units.Size(s.RecoveryRate) + "/s"
	}
	if s.ScrubIntervalSeconds > 0 {
		interval = units.Duration(api.Duration(s.ScrubIntervalSeconds))
	}
	return in.report(s, func(w io.Writer) {
		row(w, "rebuild-after", units.Duration(api.Duration(s.RebuildAfterSeconds)))
		row(w, "recovery-rate", rate)
		row(w, "scrub-interval", interval)
	})
}

func applySetting(in invocation) (api.Settings, error) {
	if !in.Args().Present() {
		return call(in, api.GetSettings, api.None{})
	}
	change, err := parseSetting(in.Args().Get(0), in.Args().Get(1))
	if err != nil {
		return api.Settings{}, err
	}
	return call(in, api.ChangeSettings, change)
}

func parseSetting(key, value string) (api.SettingsChange, error) {
	switch key {
	case "rebuild-after":
		d, err := units.ParseDuration(value)
		return api.SettingsChange{RebuildAfterSeconds: new(d.Seconds())}, asUsage(err)
	case "recovery-rate":
		rate, err := units.ParseSize(strings.TrimSuffix(value, "/s"))
		return api.SettingsChange{RecoveryRate: &rate}, asUsage(err)
	case "scrub-interval":
		d, err := units.ParseDuration(value)
		return api.SettingsChange{ScrubIntervalSeconds: new(d.Seconds())}, asUsage(err)
	default:
		return api.SettingsChange{}, usagef("there is no setting %q\nThe settings are rebuild-after, recovery-rate and scrub-interval.", key)
	}
}
