package main

import "github.com/urfave/cli/v2"

func volumeLimitCommand() *cli.Command { return &cli.Command{Name: "limit", Hidden: true} }
