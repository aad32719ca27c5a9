package main

import (
	"time"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/hypervisor"
)

// A node frees a volume a moment after QEMU has closed it.
const (
	freeWait  = 5 * time.Second
	freeEvery = 20 * time.Millisecond
)

func volumeAttachCommand() *cli.Command {
	return reporting(cli.Command{
		Name: "attach", ArgsUsage: "NAME[@SNAP] DOMAIN",
		Usage: "give a libvirt domain a volume, or a snapshot to read",
		Description: help("Run it on the domain's host. The disk appears at once if the domain runs, and stays in its definition.\n"+
			"It is refused if a domain of this host has the volume, or a client anywhere is writing it.",
			"kelpie volume attach db vm1", "kelpie volume attach db@monday vm2 --target vdc"),
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "target", Usage: "the disk's `NAME` in the domain", DefaultText: "the first of vda, vdb and so on that is free"},
			tlsDiskFlag(), libvirtFlag(),
		},
	}, attachVolume)
}

func volumeDetachCommand() *cli.Command {
	return reporting(cli.Command{
		Name: "detach", ArgsUsage: "NAME[@SNAP] DOMAIN",
		Usage: "take a volume or a snapshot from a libvirt domain",
		Description: help("Unmount it in the guest first. The command waits up to a minute for the guest to let go.",
			"kelpie volume detach db vm1"),
		Flags: []cli.Flag{libvirtFlag()},
	}, detachVolume)
}

func attachVolume(in invocation) error {
	name, err := parseExport(in.Args().First())
	if err != nil {
		return err
	}
	if err := hypervisor.CheckTarget(in.String("target")); err != nil && in.IsSet("target") {
		return usagef("--target: %w", err)
	}
	return in.onDomain(in.Args().Get(1), func(domain *hypervisor.Domain) error {
		v, export, err := in.diskExport(name)
		if err != nil {
			return err
		}
		door, _ := doorOf(v.URIs)
		if err := domain.CheckUnattached(door, export); err != nil {
			return err
		}
		if v.Writer != nil && !export.ReadOnly {
			return api.Errorf(api.Conflict, "volume %q is in use by %v\nStop that client, or attach a clone or a snapshot.", v.Name, v.Writer)
		}
		if _, err := call(in, api.ForgetDisk, api.Reconnect{Name: export.Name, DomainUUID: domain.UUID()}); err != nil {
			return err
		}
		a, err := domain.Attach(export, in.String("target"))
		if err != nil {
			return err
		}
		return in.reportf(a, "Attached %q to domain %q as %s, %s.", a.Export, a.Domain, a.Target, describeScope(a))
	})
}

func detachVolume(in invocation) error {
	export := in.Args().First()
	if _, err := parseExport(export); err != nil {
		return err
	}
	return in.onDomain(in.Args().Get(1), func(domain *hypervisor.Domain) error {
		door, err := in.door()
		if err != nil {
			return err
		}
		done := in.busy("waiting for the guest")
		a, err := domain.Detach(in.Context.Context, door, export)
		if err == nil && a.Live {
			awaitFree(in, export)
		}
		done()
		if err != nil {
			return err
		}
		return in.reportf(a, "Detached %q from domain %q, where it was %s.", a.Export, a.Domain, a.Target)
	})
}

// awaitFree lets the next command attach the volume elsewhere. The disk is detached
// in any case, even if the export is no volume or another client has it.
func awaitFree(in invocation, export string) {
	for deadline := time.Now().Add(freeWait); time.Now().Before(deadline); time.Sleep(freeEvery) {
		if v, err := call(in, api.GetVolume, api.VolumeName{Name: export}); err != nil || v.Writer == nil {
			return
		}
	}
}

func describeScope(a hypervisor.Attachment) string {
	switch {
	case !a.Live:
		return "from its next start"
	case !a.Persistent:
		return "until it stops"
	}
	return "now and at every start"
}
