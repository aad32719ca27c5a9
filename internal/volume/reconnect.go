package volume

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/kelpie/kelpie/internal/catalog"
)

// Serves reports whether a client that was cut off from an export could open it here.
func (g *Gateway) Serves(export string) bool {
	select {
	case <-g.node.Consensus.Synced():
		_, err := g.state().Resolve(export)
		return err == nil
	default:
		return false
	}
}

// TakenFrom reports whether an export has gone, for good, to another client than a
// domain's QEMU on this node's socket. It fails if that QEMU cannot go on for now.
func (g *Gateway) TakenFrom(ctx context.Context, export, domainUUID string) (bool, error) {
	if taken, err := g.seemsTaken(export, domainUUID); !taken {
		return false, err
	}
	ctx, cancel := context.WithTimeout(ctx, syncTimeout)
	defer cancel()
	if err := g.node.Consensus.Sync(ctx); err != nil {
		return false, fmt.Errorf("cannot tell who has volume %q: %w", export, err)
	}
	return g.seemsTaken(export, domainUUID)
}

func (g *Gateway) seemsTaken(export, domainUUID string) (bool, error) {
	state := g.state()
	ref, err := state.Resolve(export)
	if err != nil {
		return false, err
	}
	v, source := state.Volume(ref.Volume), catalog.ClaimID(0)
	if at := g.guests.ofDomain(export, domainUUID); at != nil {
		if err := at.checkName(ref); err != nil || at.stale(v) {
			return err == nil, err
		}
		source = at.Source
	}
	if ref.Layer != 0 {
		return false, nil
	}
	if w := v.Writer; w != nil && !w.Client.Errand && w.Claim != source {
		command := commandOf(w.Client.ID)
		if w.Node != g.node.Self || overTCP(w.Client.ID) || command != "" && !isQEMUOf(command, domainUUID) {
			return true, nil
		}
	}
	return slices.ContainsFunc(v.Displaced, func(id catalog.ClientID) bool { return isQEMUOf(commandOf(id), domainUUID) }), nil
}

// CheckKnownAs refuses a volume if a domain's QEMU has opened another by its name.
func (g *Gateway) CheckKnownAs(v *catalog.Volume, domainUUID string) error {
	if at := g.guests.ofDomain(v.Name, domainUUID); at != nil && at.Ref.Volume != v.ID {
		return refuse(catalog.Conflict, "the domain's disk is not the volume that is now named %q, but one that had the name before\n"+
			"Give that one its name back, or restart the domain.", v.Name)
	}
	return nil
}

// Forget makes a domain's QEMU new to an export. A disk that is detached while it is
// cut off says no goodbye, and its next connection would pass for a return.
func (g *Gateway) Forget(export, domainUUID string) {
	g.awaitSaved(g.guests.forget(export, domainUUID))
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
		if d.opened.Size < v.Size && isQEMUOf(commandOf(d.connection.client.ID), domainUUID) {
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

// isQEMUOf goes by a command line, where libvirt always puts the domain's UUID.
func isQEMUOf(command, domainUUID string) bool {
	return strings.Contains(command, "\x00-uuid\x00"+domainUUID+"\x00")
}
