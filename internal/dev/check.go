package dev

import (
	"fmt"
	"net"
	"path/filepath"

	"github.com/kelpie/kelpie/api"
	daemon "github.com/kelpie/kelpie/cluster"
)

func nodeName(i int) string { return fmt.Sprintf("n%d", i+1) }

// check refuses what the nodes would, before any file is made for them.
func (c Config) check() error {
	// A node would advise --nbd-insecure, which dev does not take.
	for _, given := range []string{c.NBD, c.HTTP} {
		if address, err := net.ResolveTCPAddr("tcp", given); given != "" && err == nil && !address.IP.IsLoopback() {
			return api.Errorf(api.Invalid, "%s is not a loopback address, and dev serves only this machine\n"+
				"Use 127.0.0.1, or run the nodes with kelpie serve.", given)
		}
	}
	for i := range max(c.Nodes, 1) {
		node := daemon.Config{Dir: filepath.Join(c.Dir, nodeName(i)), Name: nodeName(i), Listen: "127.0.0.1:0"}
		if i == 0 {
			node.NBD, node.HTTP = c.NBD, c.HTTP
		}
		if err := daemon.Check(node); err != nil {
			return err
		}
	}
	return nil
}
