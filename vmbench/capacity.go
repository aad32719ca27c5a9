package vmbench

import (
	"fmt"
	"slices"
	"syscall"

	"github.com/kelpie/kelpie/internal/units"
	"github.com/kelpie/kelpie/vmbench/internal/backend"
	"github.com/kelpie/kelpie/vmbench/internal/usage"
)

const (
	// spareDescriptors is for all that is not a disk's own.
	spareDescriptors = 128
	// QEMU takes about this much beside its guest's memory: with KVM, and without.
	qemuMemory, emulatorMemory = 64 << 20, 128 << 20
)

// connectionMemory is about what an open disk takes on this host, in the client and
// in its server together. An RBD image has a whole Ceph client to itself.
var connectionMemory = map[string]int64{backend.Thin: 1 << 20, backend.Full: 1 << 20, backend.Qcow2: 2 << 20, backend.RBD: 16 << 20}

// checkConnections refuses more disks than this host can have open over NBD, when
// their requests take so many bytes in all.
func (r *run) checkConnections(disks int, requests int64) error {
	available, err := usage.AvailableMemory()
	if err != nil {
		return err
	}
	heaviest := slices.MaxFunc(r.Backends, func(a, b string) int { return int(connectionMemory[a] - connectionMemory[b]) })
	if need := int64(disks)*connectionMemory[heaviest] + requests; need > available {
		return fmt.Errorf("a fleet of %d on %s needs about %s of memory, and this host has %s available\nUse a smaller fleet.",
			disks, heaviest, units.Size(need), units.Size(available))
	}
	return reserveDescriptors(disks)
}

// checkRoom refuses a fleet of so many VMs unless every machine has the memory for its share.
func (all hosts) checkRoom(g Guests, vms int) error {
	shares := map[string]int64{}
	for i := range vms {
		shares[all[i%len(all)].Machine]++
	}
	for _, h := range all {
		ask, each := h.AvailableMemory, g.Memory+emulatorMemory
		if h.Local {
			ask = usage.AvailableMemory // It knows which caches cannot be dropped.
		}
		if h.KVM {
			each = g.Memory + qemuMemory
		}
		available, err := ask()
		if err != nil {
			return fmt.Errorf("cannot tell the memory of %s: %w", h.URI, err)
		}
		if share := shares[h.Machine]; share*each > available {
			return fmt.Errorf("a fleet of %d needs about %s of memory on %s, which has %s available\nThere is room for %s there. Lower --vms or --memory.",
				vms, units.Size(share*each), h.Machine, units.Size(available), units.Count(available/each, "VM"))
		}
	}
	return reserveDescriptors(2 * vms) // A console and a network card.
}

// checkFits refuses to use more of a disk than it has.
func (r *run) checkFits(size int64) error {
	if size > r.storage.Size {
		return fmt.Errorf("the image has %s, which is less than the %s to use\nLower --size.", units.Size(r.storage.Size), units.Size(size))
	}
	return nil
}

// reserveDescriptors lets this process, and the daemons that it starts, open as many
// files as the system allows. It fails if that is less than count more.
func reserveDescriptors(count int) error {
	var limit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit); err != nil {
		return err
	}
	if need := uint64(count + spareDescriptors); need > limit.Max {
		return fmt.Errorf("the largest fleet needs %d open files, and the limit is %d\nRaise it with ulimit -n, or use a smaller fleet.", need, limit.Max)
	}
	limit.Cur = limit.Max
	return syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit)
}
