package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/units"
)

func nodeCommand() *cli.Command {
	return family("node", "list, drain and remove nodes",
		reporting(cli.Command{
			Name:        "list",
			Usage:       "list the nodes",
			Description: help("A node that does not answer is shown as down.", "kelpie node list"),
		}, listNodes),
		reporting(cli.Command{
			Name: "drain", ArgsUsage: "NAME",
			Usage:       "move all data off a node",
			Description: help(drainHelp, "kelpie node drain n4", "kelpie node drain n4 --cancel"),
			Flags:       []cli.Flag{cancelFlag()},
		}, onNode(drain)),
		reporting(cli.Command{
			Name: "remove", ArgsUsage: "NAME",
			Usage:       "take a node out of the cluster for good",
			Description: help(removeHelp, "kelpie node remove n4 --yes"),
			Flags:       []cli.Flag{yesFlag()},
		}, onNode(remove)),
		reporting(cli.Command{
			Name: "maintenance", ArgsUsage: "NAME on|off",
			Usage: "let a node be away without starting a rebuild",
			Description: help("Volumes have fewer copies for as long as it is away. Turning it on moves the node's\n"+
				"vote and the lead to others, and warns if stopping the node would make guests wait.",
				"kelpie node maintenance n2 on"),
		}, onNode(setMaintenance)),
	)
}

// onNode runs an action on the node that the first argument names.
func onNode(action func(invocation, member) error) func(invocation) error {
	return func(in invocation) error {
		name, err := in.name(0, "node")
		if err != nil {
			return err
		}
		return action(in, member{api.Member{Node: name}, "node", name})
	}
}

func listNodes(in invocation) error {
	nodes, err := call(in, api.ListNodes, api.None{})
	if err != nil {
		return err
	}
	return in.report(nodes, func(w io.Writer) { writeNodes(w, nodes) })
}

func writeNodes(w io.Writer, nodes []api.Node) {
	row(w, "NODE", "STATE", "ROLE", "ZONE", "ADDRESS", "DISKS", "USED", "SIZE")
	for _, n := range nodes {
		role, used, size := "member", "-", "-"
		if n.Leader {
			role = "leader"
		} else if n.Voter {
			role = "voter"
		}
		if n.SizeBytes > 0 {
			used, size = units.Size(n.UsedBytes), units.Size(n.SizeBytes)
		}
		row(w, n.Name, describeState(n.State, n.Mode), role, n.Zone, n.Address, n.Disks, used, size)
	}
}

func describeState(state, mode api.State) string {
	if state == api.Down && mode != api.Up {
		return fmt.Sprintf("%s (%s)", state, mode)
	}
	return string(state)
}

func setMaintenance(in invocation, node member) error {
	setting := in.Args().Get(1)
	if setting != "on" && setting != "off" {
		return usagef("maintenance is either on or off, not %q", setting)
	}
	answer, err := call(in, api.SetMode, api.ModeChange{Member: node.Member, Mode: api.Maintenance, On: setting == "on"})
	if err != nil {
		return err
	}
	if setting == "off" {
		return in.reportf(answer, "Maintenance is off for %v.", node)
	}
	check, err := call(in, api.CheckStop, node.Member)
	if err != nil {
		// Maintenance is on all the same. During an upgrade, the node may not know the request.
		cause, _, _ := strings.Cut(err.Error(), "\n")
		check.Warnings = []string{"cannot tell whether it is safe to stop the node: " + cause + "\nCheck that health is ok with: kelpie status"}
	}
	return in.report(check, func(w io.Writer) {
		fmt.Fprintf(w, "Maintenance is on for %v.\n%s", node, bullets("Warnings", check.Warnings))
	})
}
