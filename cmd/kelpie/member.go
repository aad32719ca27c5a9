package main

import (
	"fmt"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/poll"
	"github.com/kelpie/kelpie/internal/units"
)

// What the node and disk commands share.
const (
	drainHelp = "It returns once nothing is left there. Volumes keep all their copies and shards meanwhile.\n" +
		"Ctrl-C leaves the drain going, and --cancel ends it."
	removeHelp = "What it holds is rebuilt elsewhere. It is refused if too few other good copies or shards exist.\n" +
		"Drain it first, if it still works, and no volume is ever short of a copy."
)

// member is a node or a disk, as the operator named it.
type member struct {
	api.Member
	kind, name string
}

func (m member) String() string { return m.kind + " " + m.name }

func cancelFlag() cli.Flag { return switchFlag("cancel", "end the drain, and let data move back") }

func drain(in invocation, m member) error {
	answer, err := call(in, api.SetMode, api.ModeChange{Member: m.Member, Mode: api.Draining, On: !in.Bool("cancel")})
	if err != nil {
		return err
	}
	if in.Bool("cancel") {
		return in.reportf(answer, "No drain is under way on %v.", m)
	}
	return awaitDrain(in, m)
}

func awaitDrain(in invocation, m member) error {
	ctx, stop := interruptible(in.Context.Context)
	defer stop()
	var d api.Drain
	err := poll.Until(ctx, func() (done bool, err error) {
		if d, err = api.GetDrain.Call(ctx, in.client(), m.Member); err == nil {
			in.progress(describeDrain(d))
		}
		return d.Done || !d.Draining, err
	})
	in.progress("")
	switch {
	case ctx.Err() != nil:
		return api.Errorf(api.Failed, "stopped waiting, but the drain of %v goes on\n"+
			"Run this command again to wait for it, or with --cancel to end it.", m)
	case err != nil:
		return err
	case !d.Draining:
		return fmt.Errorf("the drain of %v was cancelled", m)
	}
	return in.reportf(d, "Drained %v: it holds nothing. To remove it: kelpie %s remove %s --yes", m, m.kind, m.name)
}

func describeDrain(d api.Drain) string {
	text := "draining: " + units.Count(d.Groups, "group") + " left" + describePace(d.Moving)
	if d.Groups == 0 {
		text = "draining: dropping " + units.Size(d.UsedBytes) + " of old data"
	}
	if d.Health != api.OK {
		text += fmt.Sprintf(" (the cluster is %s: see kelpie status)", d.Health)
	}
	return text
}

func remove(in invocation, m member) error {
	if err := in.confirm(fmt.Sprintf("removing %v gives up its copies and shards for good", m)); err != nil {
		return err
	}
	answer, err := call(in, api.Remove, m.Member)
	if err != nil {
		return err
	}
	return in.reportf(answer, "Removed %v.", m)
}
