// Package consensus keeps every node's catalog the same, with Raft. It also
// grants the leases under which a disk serves reads alone.
//
// A Member is one node's part in that. The leader's Member has an Office for
// the length of its term, which the other nodes reach through Ask.
package consensus

import (
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/hashicorp/raft"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/wire"
)

const (
	opRaft wire.Op = 0x0100 + iota
	opTerm
	opStanding
	opPropose
	opSync
	opLease
	opRevoke
	opDigest
)

// Writes must go on within 2 s of losing the leader. Voters notice within three
// election timeouts, a split vote may cost two more, and the new leader waits
// one lease.
const (
	electionTimeout = 300 * time.Millisecond
	leaseLength     = 400 * time.Millisecond
)

var (
	// ErrNoQuorum is matched by the error of a call that found no leader.
	ErrNoQuorum = errors.New("the cluster has no quorum")
	// ErrRemoved says that this node is no longer in the cluster.
	ErrRemoved = errors.New("this node was removed from the cluster\nEmpty its directory and disks, and join it anew")

	errClosed     = errors.New("this node is shutting down")
	errTermIsOver = errors.New("this node no longer leads")
)

// Raft knows a node by its id alone, so that its address may change freely.
func serverOf(node ids.Node) (raft.ServerID, raft.ServerAddress) {
	id := strconv.FormatUint(uint64(node), 10)
	return raft.ServerID(id), raft.ServerAddress(id)
}

// nodeOf returns 0 for what serverOf did not make.
func nodeOf(id raft.ServerID) ids.Node {
	node, _ := strconv.ParseUint(string(id), 10, 32)
	return ids.Node(node)
}

// alone is the configuration in which node is the only member.
func alone(node ids.Node) raft.Configuration {
	id, address := serverOf(node)
	return raft.Configuration{Servers: []raft.Server{{Suffrage: raft.Voter, ID: id, Address: address}}}
}

// signal wakes the reader of c, which has room for one value.
func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// within returns a context that also ends, for the same cause, with other.
func within(ctx, other context.Context) (context.Context, func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	stop := context.AfterFunc(other, func() { cancel(context.Cause(other)) })
	return ctx, func() {
		stop()
		cancel(nil)
	}
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}
