package main

import (
	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/cmdline"
)

// invocation is one run of a command.
type invocation struct{ *cli.Context }

// Short names for what every command's file uses.
var (
	family        = cmdline.Family
	help          = cmdline.Help
	switchFlag    = cmdline.Switch
	asUsage       = cmdline.AsUsage
	interruptible = cmdline.Interruptible
)

// usagef is a function, so that vet checks its format.
func usagef(format string, args ...any) error { return cmdline.Usagef(format, args...) }

// command completes c with its action.
func command(c cli.Command, action func(invocation) error) *cli.Command {
	return cmdline.Command(c, func(ctx *cli.Context) error {
		if ctx.IsSet("dir") && ctx.String("dir") == "" {
			return usagef("--dir or KELPIE_DIR is empty\nName a node's directory.")
		}
		return action(invocation{ctx})
	})
}

// reporting is command for one that asks a node, and reports its answer.
func reporting(c cli.Command, action func(invocation) error) *cli.Command {
	c.Flags = append(c.Flags, dirFlag(), jsonFlag())
	return command(c, action)
}

func dirFlag() *cli.StringFlag { return cmdline.DirFlag("the node's state `DIR`") }

func jsonFlag() cli.Flag { return switchFlag("json", "print JSON") }

func yesFlag() cli.Flag { return switchFlag("yes", "do not ask") }

// client calls the node at --dir.
func (in invocation) client() api.Client { return api.Client{Dir: in.String("dir")} }

// call makes one call to the node at --dir.
func call[Q, R any](in invocation, route api.Route[Q, R], q Q) (R, error) {
	return route.Call(in.Context.Context, in.client(), q)
}
