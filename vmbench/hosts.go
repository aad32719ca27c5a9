package vmbench

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/kelpie/kelpie/internal/units"
	"github.com/kelpie/kelpie/vmbench/internal/backend"
	"github.com/kelpie/kelpie/vmbench/internal/guest"
	"github.com/kelpie/kelpie/vmbench/internal/result"
	"github.com/kelpie/kelpie/vmbench/internal/usage"
)

// hosts are the libvirt daemons of a run. VM i goes to host i modulo their number.
type hosts []*guest.Host

func (all hosts) close() {
	for _, h := range all {
		h.Close()
	}
}

// connect reaches the daemons, and refuses a fleet of most VMs that they cannot hold.
func (r *run) connect(ctx context.Context, g Guests, most int) (all hosts, err error) {
	for _, uri := range g.URIs {
		h, err := guest.Connect(ctx, uri, g.Emulate)
		if err != nil {
			all.close()
			return nil, err
		}
		all = append(all, h)
		place, _, _ := strings.Cut(uri, "?")
		r.note("libvirt", "%s, version %s, %s", place, h.Version, map[bool]string{true: "with KVM", false: "emulating"}[h.KVM])
	}
	if err := all.checkRoom(g, most); err != nil {
		all.close()
		return nil, err
	}
	r.note("Each VM", "%s, %s; ready by %s", units.Count(g.CPUs, "vCPU"), units.Size(g.Memory), g.Ready)
	return all, nil
}

// checkReach refuses disks that some host could not open.
func (all hosts) checkReach(o Options) error {
	if len(o.Sockets) != 1 && len(o.Sockets) != len(all) {
		return invalidf("there are %s for %s\nGive one --socket for all, or one for each.", units.Count(len(o.Sockets), "socket"), units.Count(len(all), "libvirt URI"))
	}
	if i := slices.IndexFunc(all, func(h *guest.Host) bool { return !h.Local }); i >= 0 && slices.Contains(o.Backends, backend.Qcow2) {
		return invalidf("qcow2 overlays are files on this host, and %s is on another\nLeave out one of the two.", all[i].URI)
	}
	return nil
}

// probes watch the processors of the other machines.
func (all hosts) probes() (probes []usage.Probe) {
	for _, h := range all {
		if !h.Local {
			probes = append(probes, usage.Probe{Every: time.Second, Read: func(context.Context) ([]usage.Counter, error) {
				busy, whole, err := h.ProcessorTime()
				return []usage.Counter{{Resource: result.Processor, Name: h.Machine, Total: busy.Seconds(), Of: whole.Seconds()}}, err
			}})
		}
	}
	return probes
}
