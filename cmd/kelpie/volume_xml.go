package main

import (
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/hypervisor"
)

func volumeXMLCommand() *cli.Command {
	return reporting(cli.Command{
		Name: "xml", ArgsUsage: "NAME[@SNAP]",
		Usage: "print a libvirt <disk> element for a volume, or a read-only one for a snapshot",
		Description: help("The disk uses the NBD socket of the node that is asked, so ask the one on the VM's host.\n"+
			"If that node stops, the VM pauses instead of seeing an error.\n"+
			"The element suits this host's libvirt, or every version if there is none to ask.",
			"kelpie volume xml db --target vdb > db.xml && virsh attach-device vm1 db.xml --persistent",
			"kelpie volume xml db --tls --libvirt-version 10.0"),
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "target", Value: "vda", Usage: "the disk's `NAME` in the domain"},
			tlsDiskFlag(), libvirtFlag(),
			&cli.StringFlag{Name: "libvirt-version", Usage: "write for libvirt `VERSION`, and ask none"},
			switchFlag("reconnect", "have QEMU wait out a restart of the node; short for --libvirt-version 9.2"),
		},
	}, showVolumeXML)
}

func tlsDiskFlag() cli.Flag {
	return switchFlag("tls", "use the node's TLS port instead of its socket")
}

func showVolumeXML(in invocation) error {
	name, err := parseExport(in.Args().First())
	if err != nil {
		return err
	}
	if err := hypervisor.CheckTarget(in.String("target")); err != nil {
		return usagef("--target: %w", err)
	}
	version, err := in.libvirtVersion()
	if err != nil {
		return err
	}
	_, export, err := in.diskExport(name)
	if err != nil {
		return err
	}
	disk, err := hypervisor.Disk(export, in.String("target"), version)
	if err != nil {
		return err
	}
	text, err := disk.Marshal()
	if err != nil {
		return err
	}
	return in.reportf(map[string]string{"xml": text}, "%s", text)
}

// libvirtVersion returns 0 if no flag gives one, and there is no libvirt to ask.
func (in invocation) libvirtVersion() (hypervisor.Version, error) {
	switch given, reconnect := in.IsSet("libvirt-version"), in.Bool("reconnect"); {
	case given && reconnect, (given || reconnect) && in.IsSet("libvirt"):
		return 0, usagef("--libvirt, --libvirt-version and --reconnect each decide the version\nGive only one.")
	case reconnect:
		return hypervisor.ReconnectVersion, nil
	case given:
		version, err := hypervisor.ParseVersion(in.String("libvirt-version"))
		if err != nil {
			return 0, usagef("--libvirt-version: %w", err)
		}
		return version, nil
	}
	host, err := in.libvirtAtHand()
	if host == nil {
		return 0, err
	}
	host.Close()
	return host.Version, nil
}

// diskExport returns the way to a volume or a snapshot that tlsDiskFlag chooses.
func (in invocation) diskExport(name api.SnapshotName) (api.VolumeInfo, hypervisor.Export, error) {
	v, err := call(in, api.GetVolume, api.VolumeName{Name: name.Volume})
	export := hypervisor.Export{Name: name.Volume, Socket: v.NBDSocket}
	if err != nil {
		return v, export, err
	}
	if name.Name != "" {
		if !slices.ContainsFunc(v.Snapshots, func(s api.Snapshot) bool { return s.SnapshotName == name }) {
			return v, export, api.Errorf(api.NotFound, "there is no snapshot %v\nSee: kelpie snapshot list %s", name, name.Volume)
		}
		export.Name, export.ReadOnly = name.String(), true
	}
	if in.Bool("tls") {
		door, tls := doorOf(v.URIs)
		if !tls {
			return v, export, api.Errorf(api.Conflict, "this node does not serve NBD over TLS\nStart it with --nbd HOST:PORT --nbd-tls.")
		}
		export.Socket, export.Address, export.TLS = "", door.Address, true
	}
	return v, export, nil
}
