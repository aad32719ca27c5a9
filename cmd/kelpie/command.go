package main

import (
	"net"
	"strconv"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/cmdline"
	"github.com/kelpie/kelpie/internal/units"
)

// defaultDir is where a node keeps its state unless told otherwise.
const defaultDir = "/var/lib/kelpie"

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

func dirFlag() *cli.StringFlag {
	return &cli.StringFlag{Name: "dir", Value: defaultDir, EnvVars: []string{"KELPIE_DIR"}, Usage: "the node's state `DIR`"}
}

func jsonFlag() cli.Flag { return switchFlag("json", "print JSON") }

func yesFlag() cli.Flag { return switchFlag("yes", "do not ask") }

// client calls the node at --dir.
func (in invocation) client() api.Client { return api.Client{Dir: in.String("dir")} }

// call makes one call to the node at --dir.
func call[Q, R any](in invocation, route api.Route[Q, R], q Q) (R, error) {
	return route.Call(in.Context.Context, in.client(), q)
}

// name returns an argument that names a volume or a node.
func (in invocation) name(position int, what string) (string, error) {
	name := in.Args().Get(position)
	return name, asUsage(catalog.CheckName(what, name))
}

// number returns a flag's value, which must lie in a range.
func (in invocation) number(flag string, least, most int) (int, error) {
	n, err := strconv.Atoi(in.String(flag))
	if err != nil || n < least || n > most {
		return 0, usagef("--%s must be a number from %d to %d, not %q", flag, least, most, in.String(flag))
	}
	return n, nil
}

// optionalNumber returns a flag's value from 1 up, or 0 if it was not given.
func (in invocation) optionalNumber(flag string, most int) (int, error) {
	if !in.IsSet(flag) {
		return 0, nil
	}
	return in.number(flag, 1, most)
}

// numberFlag returns a flag for invocation.number to read.
func numberFlag(name string, value int, usage string) cli.Flag {
	return &cli.StringFlag{Name: name, Value: strconv.Itoa(value), DefaultText: strconv.Itoa(value), Usage: usage}
}

// duration returns a flag's value.
func (in invocation) duration(flag string) (time.Duration, error) {
	d, err := units.ParseDuration(in.String(flag))
	if err != nil {
		return 0, usagef("--%s: %w", flag, err)
	}
	return d, nil
}

// checkAddresses refuses any of these flags that is neither empty nor HOST:PORT.
func (in invocation) checkAddresses(flags ...string) error {
	for _, flag := range flags {
		address := in.String(flag)
		_, port, _ := net.SplitHostPort(address)
		if _, err := strconv.ParseUint(port, 10, 16); err != nil && address != "" {
			return usagef("--%s: %q is not an address\nWrite it as HOST:PORT, with a port up to 65535.", flag, address)
		}
	}
	return nil
}
