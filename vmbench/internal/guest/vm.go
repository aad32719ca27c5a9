package guest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/digitalocean/go-libvirt"

	"github.com/kelpie/kelpie/vmbench/internal/result"
)

const (
	// pressEvery repeats the power button, for a guest that was not yet listening.
	pressEvery = 5 * time.Second
	// drainPatience bounds the wait for the last words of a QEMU that is gone.
	drainPatience = 2 * time.Second
)

// VM is a domain. Its methods are for one goroutine at a time.
type VM struct {
	spec   Spec
	host   *Host
	domain *libvirt.Domain // Nil until libvirt has made it.

	ready, stopped  *signal     // stopped has an error unless the guest powered off.
	paused, faulted atomic.Bool // faulted is for a pause that an error of the disk caused.
	crashed         atomic.Bool
	console         console
	counted         result.Bytes

	hangUp        context.CancelFunc
	printing, ear sync.WaitGroup
}

// NewVM returns a VM that has yet to boot. Close is due in any case.
func (h *Host) NewVM(s Spec) *VM {
	vm := &VM{spec: s, host: h, ready: newSignal(), stopped: newSignal(), hangUp: func() {}}
	if s.Ready == Console {
		vm.console.pattern, vm.console.matched = s.Pattern, vm.ready
	}
	h.watch(vm)
	return vm
}

// Boot starts the VM, and returns when it became ready.
func (vm *VM) Boot(ctx context.Context) (time.Time, error) {
	select {
	case vm.host.starts <- struct{}{}:
	case <-ctx.Done():
		return time.Time{}, fmt.Errorf("%w: libvirt was busy starting others", context.Cause(ctx))
	}
	err := vm.start()
	<-vm.host.starts
	if err != nil {
		return time.Time{}, fmt.Errorf("libvirt cannot start it: %w", err)
	}
	var ask <-chan time.Time
	if vm.spec.Ready == Agent {
		ask = time.Tick(agentEvery)
	}
	for !vm.ready.fired() {
		select {
		case <-vm.ready.done:
		case <-vm.stopped.done:
			return time.Time{}, cmp.Or(vm.stopped.err, errors.New("it powered off before it was ready"))
		case <-ctx.Done():
			return time.Time{}, vm.whyLate(ctx)
		case <-ask:
			if vm.agentAnswers() {
				vm.ready.fire(nil)
			}
		}
	}
	return vm.ready.at, nil
}

func (vm *VM) start() error {
	console, link, err := vm.listen()
	if err != nil {
		return err
	}
	description, err := vm.spec.describe(vm.host, console, link)
	if err != nil {
		return err
	}
	domain, err := vm.host.DomainCreateXML(description, libvirt.DomainStartAutodestroy)
	if err == nil {
		vm.domain = &domain
	}
	return err
}

// listen opens the other ends of the serial port, and of the network card if there is one.
func (vm *VM) listen() (console, link netip.AddrPort, err error) {
	var life context.Context
	life, vm.hangUp = context.WithCancel(context.Background())
	anyPort := netip.AddrPortFrom(vm.host.us, 0)
	l, err := net.ListenTCP("tcp4", net.TCPAddrFromAddrPort(anyPort))
	if err != nil {
		return console, link, err
	}
	console = netip.MustParseAddrPort(l.Addr().String())
	vm.printing.Go(func() { vm.console.serve(life, l) })
	if vm.spec.Ready != Ping {
		return console, link, nil
	}
	conn, err := net.ListenUDP("udp4", net.UDPAddrFromAddrPort(anyPort))
	if err != nil {
		return console, link, err
	}
	vm.ear.Go(func() { serveLink(life, conn, vm.ready) })
	return console, netip.MustParseAddrPort(conn.LocalAddr().String()), nil
}

// hear takes an event of the domain's.
func (vm *VM) hear(e libvirt.DomainEventLifecycleMsg) {
	switch libvirt.DomainEventType(e.Event) {
	case libvirt.DomainEventSuspended:
		// That is no failure yet: a node that restarts resumes its guests.
		vm.paused.Store(true)
		vm.faulted.Store(e.Detail == int32(libvirt.DomainEventSuspendedIoerror))
	case libvirt.DomainEventResumed:
		vm.paused.Store(false)
	case libvirt.DomainEventStopped:
		switch libvirt.DomainEventStoppedDetailType(e.Detail) {
		case libvirt.DomainEventStoppedShutdown:
			vm.stopped.fire(nil)
		case libvirt.DomainEventStoppedCrashed, libvirt.DomainEventStoppedFailed:
			vm.crashed.Store(true)
			vm.stopped.fire(errors.New("QEMU died; libvirt's log of the domain may say why"))
		default:
			vm.stopped.fire(errors.New("something else ended the domain"))
		}
	}
}

func (vm *VM) whyLate(ctx context.Context) error {
	switch {
	case !vm.paused.Load():
		return context.Cause(ctx)
	case vm.faulted.Load():
		return fmt.Errorf("%w: an error of its disk has paused it", context.Cause(ctx))
	default:
		return fmt.Errorf("%w: it is paused", context.Cause(ctx))
	}
}

// ShutDown presses the power button, and returns when libvirt said that the domain had
// stopped. Its counters go with it, so they are read every so often until then.
func (vm *VM) ShutDown(ctx context.Context, countEvery time.Duration) (time.Time, error) {
	if vm.stopped.fired() {
		return time.Time{}, cmp.Or(vm.stopped.err, errors.New("it powered off before it was asked to"))
	}
	press := func() error { return vm.host.DomainShutdownFlags(*vm.domain, libvirt.DomainShutdownAcpiPowerBtn) }
	if err := press(); err != nil && !vm.paused.Load() {
		return time.Time{}, fmt.Errorf("libvirt cannot shut it down: %w", err)
	}
	for again, count := time.Tick(pressEvery), time.Tick(countEvery); ; {
		select {
		case <-vm.stopped.done:
			return vm.stopped.at, vm.stopped.err
		case <-ctx.Done():
			return time.Time{}, vm.whyLate(ctx)
		case <-again:
			_ = press() // It may have just stopped.
		case <-count:
			vm.Bytes()
		}
	}
}

// Bytes returns what the guest has read and written, or had when it was last seen.
func (vm *VM) Bytes() result.Bytes {
	if vm.domain != nil && !vm.stopped.fired() {
		if _, read, _, written, _, err := vm.host.DomainBlockStats(*vm.domain, vm.spec.Disk.Target.Dev); err == nil {
			vm.counted = result.Bytes{Read: max(read, vm.counted.Read), Written: max(written, vm.counted.Written)}
		}
	}
	return vm.counted
}

// Console returns the end of what the guest has printed. After Close nothing is missing.
func (vm *VM) Console() string { return vm.console.text() }

// Close ends the domain, if it runs. If libvirt refuses, the domain goes with the Host.
func (vm *VM) Close() {
	if vm.domain != nil {
		_ = vm.host.DomainDestroy(*vm.domain) // Mostly, it is gone.
		giveUp := time.AfterFunc(drainPatience, vm.hangUp)
		vm.printing.Wait()
		giveUp.Stop()
	}
	vm.hangUp()
	vm.printing.Wait()
	vm.ear.Wait()
	vm.host.forget(vm)
	if !vm.crashed.Load() {
		vm.host.removeLog(vm.spec.Name)
	}
}
