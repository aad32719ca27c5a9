package vmbench

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"sync"

	"github.com/kelpie/kelpie/internal/hypervisor"
	"github.com/kelpie/kelpie/nbd"
	"github.com/kelpie/kelpie/vmbench/internal/backend"
	"github.com/kelpie/kelpie/vmbench/internal/guest"
	"github.com/kelpie/kelpie/vmbench/internal/trace"
)

// record boots one VM from a thin clone, through an NBD server that notes its requests.
func (r *run) record(ctx context.Context, g Guests) (_ trace.Trace, err error) {
	r.progress.step("recording a boot", 0)
	g.URIs = g.URIs[:1]
	hosts, err := r.connect(ctx, g, 1)
	if err != nil {
		return nil, err
	}
	defer hosts.close()
	if !hosts[0].Local {
		return nil, invalidf("a boot is recorded on this host, and %s is on another\nName this host's libvirt, or give a --trace.", g.URIs[0])
	}
	storage := r.storage
	storage.Cold = false // Then the back end makes nothing of its own.
	thin, err := backend.Open(ctx, backend.Thin, "", storage)
	if err != nil {
		return nil, err
	}
	disks := thin.NewSet(r.newName(), 1)
	defer func() { err = errors.Join(err, disks.Remove()) }()
	if err := disks.Make(ctx, func() {}); err != nil {
		return nil, err
	}
	connections, err := disks.Connect(ctx, r.Sockets)
	if err != nil {
		return nil, err
	}
	defer connections.Close()
	recorder := &trace.Recorder{Name: disks.Disks[0].Name, Size: storage.Size, Disk: connections.Clients[0]}
	return g.bootThrough(ctx, hosts[0], recorder, storage.Work)
}

// bootThrough returns the requests of a VM up to the moment that it is ready.
func (g Guests) bootThrough(ctx context.Context, host *guest.Host, recorder *trace.Recorder, work string) (trace.Trace, error) {
	socket := filepath.Join(work, "recorder.sock")
	disk, err := hypervisor.Disk(hypervisor.Export{Name: recorder.Name, Socket: socket}, "vda", host.Version)
	if err != nil {
		return nil, err
	}
	stop, err := serve(recorder, socket)
	if err != nil {
		return nil, fmt.Errorf("cannot serve the VM's disk: %w\nA socket needs a short path: see --work.", err)
	}
	defer stop()
	ctx, cancel := inTime(ctx, g.Timeout, g.unready())
	defer cancel()
	vm := host.NewVM(g.spec(recorder.Name, work, disk))
	_, err = vm.Boot(ctx)
	boot := recorder.Trace()
	vm.Close()
	if err != nil {
		return nil, fmt.Errorf("cannot record a boot: %w%s", err, consoleEnd(vm.Console()))
	}
	if len(boot) == 0 {
		return nil, errors.New("the VM was ready before it had read its disk\nChoose another --pattern.")
	}
	return boot, nil
}

// serve serves b on a socket until stop is called. QEMU may run as another user, so
// anyone may connect who knows the export's random name.
func serve(b nbd.Backend, socket string) (stop func(), err error) {
	l, err := net.Listen("unix", socket)
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(socket, 0o666); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	server := &nbd.Server{Backend: b}
	var serving sync.WaitGroup
	serving.Go(func() { _ = server.Serve(l) }) // If it fails, so does the boot.
	return func() {
		now, cancel := context.WithCancel(context.Background())
		cancel()
		_ = server.Shutdown(now) // Nobody is left to answer.
		serving.Wait()
	}, nil
}
