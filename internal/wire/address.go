package wire

import "errors"

var errReaddressed = errors.New("this node has a new address")

// Address returns where the node tells its peers to dial it.
func (l *local) Address() string { return *l.address.Load() }

// SetAddress changes that. Peers hear of an address only as a connection opens, so
// it ends the connections that there are.
func (l *local) SetAddress(address string) {
	if *l.address.Swap(&address) == address {
		return
	}
	for _, c := range l.roster.list() {
		c.close(errReaddressed)
	}
}

// ReachedAt reports whether a node of the cluster has a connection open that it made
// to this IP address and port.
func (l *local) ReachedAt(address string) bool {
	for _, c := range l.roster.list() {
		if c.peer != nil && c.socket.LocalAddr().String() == address {
			return true
		}
	}
	return false
}
