package vmbench

import (
	"fmt"
	"slices"
	"syscall"

	"github.com/kelpie/kelpie/internal/units"
	"github.com/kelpie/kelpie/vmbench/internal/backend"
	"github.com/kelpie/kelpie/vmbench/internal/usage"
)

// spareDescriptors is for all that is not a disk's own.
const spareDescriptors = 128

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
