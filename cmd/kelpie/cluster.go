package main

import (
	"time"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/pki"
)

// startPatience is how long init and join wait for a node that was started
// just before them.
const startPatience = 5 * time.Second

func clusterCommand() *cli.Command {
	return family("cluster", "form the cluster, tune it, and wait for it",
		reporting(cli.Command{
			Name:  "init",
			Usage: "start a new cluster with this node",
			Description: help("Run it once, on one node. The others join with a token.",
				"kelpie cluster init"),
		}, initCluster),
		reporting(cli.Command{
			Name:  "token",
			Usage: "print a token that lets nodes join",
			Description: help("Any number of nodes may use it until it expires. Keep it secret: a node that joins can\n"+
				"read every volume.", "kelpie cluster token --ttl 10m"),
			Flags: []cli.Flag{&cli.StringFlag{Name: "ttl", Value: "1h", Usage: "how long the token lasts, as a `DURATION`"}},
		}, createToken),
		reporting(cli.Command{
			Name: "join", ArgsUsage: "TOKEN",
			Usage: "make this node a member of the cluster that made the token",
			Description: help("It returns once the node is a member.",
				`kelpie cluster join "$(ssh n1 kelpie cluster token)"`),
		}, joinCluster),
		waitCommand(), setCommand(), recoverCommand(),
	)
}

func initCluster(in invocation) error {
	client := in.client()
	client.Patience = startPatience
	answer, err := api.InitCluster.Call(in.Context.Context, client, api.None{})
	if err != nil {
		return err
	}
	return in.reportf(answer, "Started a cluster. To add a node, make a token with 'kelpie cluster token',\n"+
		"and run 'kelpie cluster join TOKEN' on that node.")
}

func createToken(in invocation) error {
	ttl, err := in.duration("ttl")
	if err != nil {
		return err
	}
	if ttl == 0 {
		return usagef("--ttl cannot be 0: the token would be of no use")
	}
	token, err := call(in, api.CreateToken, api.TokenRequest{TTLSeconds: ttl.Seconds()})
	if err != nil {
		return err
	}
	return in.reportf(token, "%s", token.Token)
}

func joinCluster(in invocation) error {
	token := in.Args().First()
	if _, err := pki.ParseToken(token); err != nil {
		return asUsage(err)
	}
	client := in.client()
	client.Patience = startPatience
	done := in.busy("joining")
	answer, err := api.JoinCluster.Call(in.Context.Context, client, api.JoinRequest{Token: token})
	done()
	if err != nil {
		return err
	}
	return in.reportf(answer, "Joined the cluster.")
}
