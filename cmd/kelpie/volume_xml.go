package main

import (
	"regexp"
	"slices"
	"strconv"

	"github.com/urfave/cli/v2"
	"libvirt.org/go/libvirtxml"

	"github.com/kelpie/kelpie/api"
)

// reconnectSeconds is how long QEMU holds requests while it reconnects: time
// for a node to restart. After that the domain pauses.
const reconnectSeconds = 120

// targetPattern is what libvirt's schema allows as the name of a disk.
var targetPattern = regexp.MustCompile(`^(vd|sd|hd|xvd)[a-z]+$`)

// buses has the bus that a disk's name implies, by its first two letters.
var buses = map[string]string{"vd": "virtio", "sd": "scsi", "hd": "ide", "xv": "xen"}

func volumeXMLCommand() *cli.Command {
	return reporting(cli.Command{
		Name: "xml", ArgsUsage: "NAME[@SNAP]",
		Usage: "print a libvirt <disk> element for a volume, or a read-only one for a snapshot",
		Description: help("The disk uses the NBD socket of the node that is asked, so ask the one on the VM's host.\n"+
			"If that node stops, the VM pauses instead of seeing an error.",
			"kelpie volume xml db --target vdb > db.xml && virsh attach-device vm1 db.xml --persistent"),
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "target", Value: "vda", Usage: "the disk's `NAME` in the domain"},
			switchFlag("reconnect", "have QEMU wait out a restart of the node; needs libvirt 9.2"),
		},
	}, showVolumeXML)
}

func showVolumeXML(in invocation) error {
	name, err := parseExport(in.Args().First())
	if err != nil {
		return err
	}
	target := in.String("target")
	if !targetPattern.MatchString(target) {
		return usagef("--target: %q is not a disk's name\nUse one like vda or vdb.", target)
	}
	v, err := call(in, api.GetVolume, api.VolumeName{Name: name.Volume})
	if err != nil {
		return err
	}
	disk := domainDisk(v, target, in.Bool("reconnect"))
	if name.Name != "" {
		if !slices.ContainsFunc(v.Snapshots, func(s api.Snapshot) bool { return s.SnapshotName == name }) {
			return api.Errorf(api.NotFound, "there is no snapshot %v\nSee: kelpie snapshot list %s", name, name.Volume)
		}
		disk.Source.Network.Name, disk.ReadOnly, disk.Driver.Discard = name.String(), &libvirtxml.DomainDiskReadOnly{}, ""
	}
	text, err := disk.Marshal()
	if err != nil {
		return err
	}
	return in.reportf(map[string]string{"xml": text}, "%s", text)
}

func domainDisk(v api.VolumeInfo, target string, reconnect bool) *libvirtxml.DomainDisk {
	source := &libvirtxml.DomainDiskSourceNetwork{
		Protocol: "nbd", Name: v.Name,
		Hosts: []libvirtxml.DomainDiskSourceHost{{Transport: "unix", Socket: v.NBDSocket}},
	}
	if reconnect {
		source.Reconnect = &libvirtxml.DomainDiskSourceNetworkReconnect{Delay: strconv.Itoa(reconnectSeconds)}
	}
	return &libvirtxml.DomainDisk{
		Device: "disk",
		Driver: &libvirtxml.DomainDiskDriver{
			Name: "qemu", Type: "raw", Cache: "none", Discard: "unmap", ErrorPolicy: "stop", RErrorPolicy: "stop",
		},
		Source: &libvirtxml.DomainDiskSource{Network: source},
		Target: &libvirtxml.DomainDiskTarget{Dev: target, Bus: buses[target[:2]]},
	}
}
