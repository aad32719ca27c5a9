// Package guest runs VMs under libvirt, and sees when they are ready and when they
// have stopped. Its domains last no longer than its connection, so that not even
// kill -9 leaves one behind.
package guest

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"sync"
	"time"

	"github.com/digitalocean/go-libvirt"

	"github.com/kelpie/kelpie/internal/hypervisor"
)

// farewell is how long a libvirt has to end an interrupted run's domains. Then its
// connection is closed, which ends the calls that wait for it.
const farewell = time.Minute

// startsAtOnce is one less than the calls that libvirt serves at once on a connection.
// Further starts wait here, where they can be called off, and hold up no other call.
const startsAtOnce = 4

// Host is one libvirt daemon.
type Host struct {
	*hypervisor.Host
	// Local is set if the daemon is on this machine, and KVM if its guests are not emulated.
	Local, KVM bool
	// Machine is the same for daemons that share their memory.
	Machine string

	us      netip.Addr // Where the daemon's machine reaches this one.
	session bool       // The daemon is local, and runs as this user.
	starts  chan struct{}
	closing chan struct{}
	tasks   sync.WaitGroup

	mu  sync.Mutex
	vms map[string]*VM
}

// Connect opens a libvirt URI, whose guests get KVM if it has that, unless emulate is
// set. The Host outlasts ctx for long enough to clean up.
func Connect(ctx context.Context, uri string, emulate bool) (*Host, error) {
	parsed, err := hypervisor.ParseURI(uri)
	if err != nil {
		return nil, err
	}
	daemon, err := hypervisor.Connect(ctx, uri)
	if err != nil {
		return nil, err
	}
	h := &Host{
		Host: daemon, Local: hypervisor.IsLocal(parsed),
		starts: make(chan struct{}, startsAtOnce), closing: make(chan struct{}), vms: map[string]*VM{},
	}
	h.tasks.Go(func() { h.closeWhenDue(ctx) })
	if err = h.survey(parsed, emulate); err == nil {
		err = h.listen()
	}
	if err != nil {
		h.Close()
		return nil, fmt.Errorf("cannot use libvirt at %s: %w", uri, err)
	}
	return h, nil
}

func (h *Host) closeWhenDue(ctx context.Context) {
	defer h.Host.Close()
	select {
	case <-h.closing:
		return
	case <-ctx.Done():
	}
	select {
	case <-h.closing:
	case <-time.After(farewell):
	}
}

// Close ends the connection, and with it any domain that is left.
func (h *Host) Close() {
	close(h.closing)
	h.tasks.Wait()
}

func (h *Host) survey(uri *url.URL, emulate bool) (err error) {
	// A new daemon now examines QEMU, for seconds that would else go to the first boot.
	if _, err := h.ConnectGetCapabilities(); err != nil {
		return err
	}
	if !emulate && (!h.Local || processorVirtualizes()) {
		_, noKVM := h.ConnectGetDomainCapabilities(nil, nil, nil, libvirt.OptString{"kvm"}, 0)
		h.KVM = noKVM == nil
	}
	if h.Machine, err = h.ConnectGetHostname(); err != nil {
		return err
	}
	if h.Local {
		h.us, h.session = netip.AddrFrom4([4]byte{127, 0, 0, 1}), uri.Path == "/session"
		return nil
	}
	// This asks for the route, and sends nothing.
	route, err := net.Dial("udp4", net.JoinHostPort(uri.Hostname(), "9"))
	if err != nil {
		return err
	}
	h.us = netip.MustParseAddrPort(route.LocalAddr().String()).Addr()
	return route.Close()
}

// processorVirtualizes rules out a KVM that is made of software, as in some
// containers. libvirt offers that, though it cannot run a boot loader.
func processorVirtualizes() bool {
	processors, _ := os.ReadFile("/proc/cpuinfo") // Without it, emulating is safe.
	return regexp.MustCompile(`\b(vmx|svm)\b`).Match(processors)
}

// removeLog removes libvirt's log of a domain, if this user can.
func (h *Host) removeLog(domain string) {
	logs := "/var/log/libvirt/qemu"
	if cache, err := os.UserCacheDir(); err == nil && h.session {
		logs = filepath.Join(cache, "libvirt", "qemu", "log")
	}
	if h.Local {
		_ = os.Remove(filepath.Join(logs, domain+".log"))
	}
}

// listen hands each event to its VM, until the connection ends.
func (h *Host) listen() error {
	events, err := h.LifecycleEvents(context.Background())
	if err != nil {
		return err
	}
	h.tasks.Go(func() {
		for event := range events {
			h.mu.Lock()
			if vm := h.vms[event.Dom.Name]; vm != nil {
				vm.hear(event)
			}
			h.mu.Unlock()
		}
		h.mu.Lock()
		defer h.mu.Unlock()
		for _, vm := range h.vms {
			vm.stopped.fire(errors.New("the connection to libvirt was lost"))
		}
	})
	return nil
}

func (h *Host) watch(vm *VM) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.vms[vm.spec.Name] = vm
}

func (h *Host) forget(vm *VM) {
	h.mu.Lock()
	defer h.mu.Unlock()
	delete(h.vms, vm.spec.Name)
}

// AvailableMemory returns the bytes that are free on the host, or hold only caches.
func (h *Host) AvailableMemory() (bytes int64, err error) {
	const allCells = -1
	_, count, err := h.NodeGetMemoryStats(0, allCells, 0)
	if err != nil {
		return 0, err
	}
	stats, _, err := h.NodeGetMemoryStats(count, allCells, 0)
	for _, s := range stats {
		if s.Field == libvirt.NodeMemoryStatsFree || s.Field == libvirt.NodeMemoryStatsBuffers || s.Field == libvirt.NodeMemoryStatsCached {
			bytes += int64(s.Value) << 10
		}
	}
	return bytes, err
}

// ProcessorTime returns the time that the host's processors have been busy, and their time in all.
func (h *Host) ProcessorTime() (busy, all time.Duration, err error) {
	const allProcessors = -1
	_, count, err := h.NodeGetCPUStats(allProcessors, 0, 0)
	if err != nil {
		return 0, 0, err
	}
	stats, _, err := h.NodeGetCPUStats(allProcessors, count, 0)
	for _, s := range stats {
		all += time.Duration(s.Value)
		if s.Field == libvirt.NodeCPUStatsKernel || s.Field == libvirt.NodeCPUStatsUser {
			busy += time.Duration(s.Value)
		}
	}
	return busy, all, err
}
