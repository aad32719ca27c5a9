package main

import (
	"cmp"
	"context"
	"net/url"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/hypervisor"
)

// glanceTimeout is how long a command that can do without libvirt waits for it.
const glanceTimeout = 5 * time.Second

func libvirtFlag() cli.Flag {
	return &cli.StringFlag{Name: "libvirt", Usage: "the `URI` of this host's libvirt", DefaultText: "LIBVIRT_DEFAULT_URI, or " + hypervisor.SystemURI}
}

// libvirt connects to the libvirt that libvirtFlag names.
func (in invocation) libvirt(ctx context.Context) (*hypervisor.Host, error) {
	if _, err := hypervisor.ParseURI(in.String("libvirt")); err != nil && in.IsSet("libvirt") {
		return nil, usagef("--libvirt: %w", err)
	}
	return hypervisor.Connect(ctx, cmp.Or(in.String("libvirt"), os.Getenv("LIBVIRT_DEFAULT_URI"), hypervisor.SystemURI))
}

// libvirtAtHand returns nil if the host has no libvirt, unless the flag names one.
func (in invocation) libvirtAtHand() (*hypervisor.Host, error) {
	if in.IsSet("libvirt") {
		return in.libvirt(in.Context.Context)
	}
	ctx, cancel := context.WithTimeout(in.Context.Context, glanceTimeout)
	defer cancel()
	host, _ := in.libvirt(ctx)
	return host, nil
}

// onDomain runs an action on one of libvirt's domains.
func (in invocation) onDomain(name string, action func(*hypervisor.Domain) error) error {
	if name == "" {
		return usagef("the domain's name is empty\nSee: virsh list --all")
	}
	host, err := in.libvirt(in.Context.Context)
	if err != nil {
		return err
	}
	defer host.Close()
	domain, err := host.Domain(name)
	if err != nil {
		return err
	}
	return action(domain)
}

// doorOf reads the ways into a node from the URIs that it gives for any volume.
func doorOf(uris []string) (door hypervisor.Door, tls bool) {
	for _, text := range uris {
		switch uri, err := url.Parse(text); {
		case err != nil:
		case uri.Scheme == "nbd+unix":
			door.Socket = uri.Query().Get("socket")
		default:
			door.Address, tls = uri.Host, uri.Scheme == "nbds"
		}
	}
	return door, tls
}

// door returns the ways into the node that is asked.
func (in invocation) door() (hypervisor.Door, error) {
	uris, err := call(in, api.GetNBDURIs, api.None{})
	door, _ := doorOf(uris)
	return door, err
}

// holdSignals returns a context that a signal ends. Until stop is called, no number
// of them ends the process: that would leave a guest paused or frozen.
func (in invocation) holdSignals() (ctx context.Context, stop func()) {
	return signal.NotifyContext(in.Context.Context, syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGQUIT)
}
