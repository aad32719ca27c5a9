package cluster

import (
	"log/slog"

	"golang.org/x/sys/unix"
)

const (
	// maxClients is the most NBD connections that a node takes.
	maxClients = 4096
	// maxOperators is the most commands that it serves at once. More wait.
	maxOperators = 512
	// strangers is how many descriptors can go to NBD clients that are being
	// refused, and to connections that have yet to show a node's certificate.
	strangers = 128
)

// limits are how many connections of each kind a node takes.
type limits struct{ clients, operators int }

// connectionLimits keeps file descriptors for the disks and the peers, however
// many others connect. The Go runtime has already raised the soft limit as far
// as it may go.
func connectionLimits(log *slog.Logger) limits {
	var files unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &files) != nil || files.Cur >= strangers+2*maxClients {
		return limits{maxClients, maxOperators}
	}
	spare := max(int(files.Cur)-strangers, int(files.Cur)/2)
	l := limits{clients: spare / 2, operators: max(spare/16, 1)}
	log.Info("the limit on open files allows fewer NBD connections", "files", files.Cur, "connections", l.clients)
	return l
}
