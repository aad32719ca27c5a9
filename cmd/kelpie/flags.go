package main

import (
	"net"
	"strconv"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/units"
)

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

// size returns a flag's value, in bytes.
func (in invocation) size(flag string) (int64, error) {
	size, err := units.ParseSize(in.String(flag))
	if err != nil {
		return 0, usagef("--%s: %w", flag, err)
	}
	return size, nil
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
