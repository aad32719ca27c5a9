package volume

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/kelpie/kelpie/internal/catalog"
)

// Serves reports whether a client that was cut off from an export could carry on
// here. It could not if the volume has since gone to another client.
func (g *Gateway) Serves(export string) bool {
	select {
	case <-g.node.Consensus.Synced():
	default:
		return false
	}
	state := g.state()
	ref, err := state.Resolve(export)
	if err != nil || ref.Layer != 0 {
		return err == nil
	}
	v := state.Volume(ref.Volume)
	if v.Writer != nil && v.Writer.Node != g.node.Self && !v.Writer.Client.Errand {
		return false
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	// One that holds the volume is served, even beside one that it has displaced.
	return v.Writer != nil || !slices.ContainsFunc(g.sessions[ref], func(s *session) bool { return s.displaced(v) })
}

// displaced is called under the gateway's lock.
func (s *session) displaced(v *catalog.Volume) bool {
	return s.barred != nil || slices.Contains(v.Displaced, s.client.ID)
}

// HangUp ends the connections to a volume that one domain's QEMU has on this node's
// socket, so that it connects again and learns the new size. No other client is
// touched: most never come back. The volume is kept for QEMU meanwhile.
func (g *Gateway) HangUp(ctx context.Context, v *catalog.Volume, domainUUID string) error {
	var ending []*device
	for _, d := range g.devicesOf(v) {
		if d.opened.Size < v.Size && d.connection.isQEMUOf(domainUUID) {
			if err := d.checkCanReturn(v); err != nil {
				return err
			}
			ending = append(ending, d)
		}
	}
	for _, d := range ending {
		// The server takes this for a broken connection, and closes the socket
		// only when nothing of it is in flight.
		_ = d.connection.unix.CloseRead() // It fails only if the socket is closed.
		select {
		case <-d.closed:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	return nil
}

func (g *Gateway) devicesOf(v *catalog.Volume) (devices []*device) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, s := range g.sessions[catalog.Ref{Volume: v.ID}] {
		devices = append(devices, s.devices...)
	}
	return devices
}

// checkCanReturn refuses if a new connection would not find what this one has.
func (d *device) checkCanReturn(v *catalog.Volume) error {
	d.session.gateway.mu.Lock()
	defer d.session.gateway.mu.Unlock()
	switch {
	case d.opened.Name != v.Name:
		return refuse(catalog.Conflict, "its QEMU knows the volume as %q, and would not find it again", d.opened.Name)
	case d.opened.Reset != v.Reset || d.session.displaced(v):
		return refuse(catalog.Conflict, "the volume was taken from its QEMU")
	}
	return nil
}

// isQEMUOf goes by the command line, where libvirt always puts the domain's UUID.
func (c connection) isQEMUOf(domainUUID string) bool {
	if c.unix == nil {
		return false
	}
	arguments, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", peerPID(c.unix)))
	return strings.Contains(string(arguments), "\x00-uuid\x00"+domainUUID+"\x00")
}
