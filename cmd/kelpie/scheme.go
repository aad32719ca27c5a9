package main

import (
	"strconv"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/spelling"
)

// schemeFlags returns the flags that choose a new volume's policy. Otherwise says
// what it is without them.
func schemeFlags(otherwise string) []cli.Flag {
	return []cli.Flag{
		&cli.StringFlag{Name: "copies", Usage: "keep `N` copies", DefaultText: otherwise},
		&cli.StringFlag{Name: "ec", Usage: "keep an erasure code instead, of `K+M` shards: K of data and M of parity"},
		&cli.StringFlag{Name: "matrix", Usage: "the code's `MATRIX`: vandermonde or cauchy", DefaultText: api.Vandermonde},
	}
}

const defaultCopies = 3

// defaultScheme is that of a volume that is no clone.
var defaultScheme = api.Scheme{Copies: defaultCopies}

func defaultSchemeFlags() []cli.Flag { return schemeFlags(strconv.Itoa(defaultCopies)) }

// scheme returns what schemeFlags were set to, which may be nothing.
func (in invocation) scheme() (s api.Scheme, err error) {
	for _, flag := range []string{"ec", "matrix"} {
		if in.IsSet(flag) && in.String(flag) == "" {
			return s, usagef("the flag --%s needs a value", flag)
		}
	}
	s = api.Scheme{EC: in.String("ec"), Matrix: in.String("matrix")}
	if s.Copies, err = in.optionalNumber("copies", catalog.MaxCopies); err != nil || !spelling.Given(s) {
		return s, err
	}
	_, err = spelling.Parse(s)
	return s, asUsage(err)
}
