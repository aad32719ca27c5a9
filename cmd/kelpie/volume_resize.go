package main

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/hypervisor"
	"github.com/kelpie/kelpie/internal/units"
)

// resized is a volume, and the disks of running domains that have its size.
type resized struct {
	api.Volume
	Disks []guestDisk `json:"domain_disks"`
}

type guestDisk struct {
	Domain string `json:"domain"`
	Target string `json:"target"`
}

func volumeResizeCommand() *cli.Command {
	return reporting(cli.Command{
		Name: "resize", ArgsUsage: "NAME SIZE",
		Usage: "grow or shrink a volume",
		Description: help("+SIZE grows it by that much. A running libvirt domain on this host sees the new size at once,\n"+
			"and any other client when it next connects.\n"+
			"Shrinking destroys the data past the new end, and is refused while the volume is in use.",
			"kelpie volume resize db +10G", "kelpie volume resize db 50G --yes"),
		Flags: []cli.Flag{yesFlag(), libvirtFlag()},
	}, onVolume(resizeVolume))
}

func resizeVolume(in invocation, name string) error {
	text, relative := strings.CutPrefix(in.Args().Get(1), "+")
	size, err := parseVolumeSize(text)
	if err != nil {
		return err
	}
	host, err := in.libvirtAtHand()
	if err != nil {
		return err
	} else if host != nil {
		defer host.Close()
	}
	outcome := resized{Disks: []guestDisk{}}
	if outcome.Volume, err = changeSize(in, api.Resize{Name: name, SizeBytes: size, Relative: relative}); err != nil {
		return err
	}
	if host != nil {
		if outcome.Disks, err = growGuests(in, host, outcome.Volume); err != nil {
			return fmt.Errorf("volume %q now has %s, but %w\nThe guest sees the size at its next start. To try again now: %s",
				name, units.Size(outcome.SizeBytes), err, resizeAgain(outcome.Volume))
		}
	}
	return in.report(outcome, outcome.write)
}

func changeSize(in invocation, resize api.Resize) (api.Volume, error) {
	v, err := call(in, api.ResizeVolume, resize)
	if !api.Is(err, api.Unconfirmed) {
		return v, err
	}
	if err := in.confirm(err.Error()); err != nil {
		return v, err
	}
	resize.Shrink = true
	defer in.busy("shrinking")()
	return call(in, api.ResizeVolume, resize)
}

// growGuests shows a volume's size to the running domains that have it.
func growGuests(in invocation, host *hypervisor.Host, v api.Volume) ([]guestDisk, error) {
	door, _ := doorOf(v.URIs)
	domains, err := host.Users(door, v.Name)
	if err != nil {
		return nil, fmt.Errorf("libvirt did not list its domains: %w", err)
	}
	ctx, stop := in.holdSignals()
	defer stop()
	disks := []guestDisk{}
	for _, domain := range domains {
		target, failure := domain.Grow(ctx, door, v.Name, v.SizeBytes, func() error {
			_, err := api.ReconnectVolume.Call(ctx, in.client(), api.Reconnect{Name: v.Name, DomainUUID: domain.UUID()})
			return err
		})
		if failure != nil {
			err = errors.Join(err, fmt.Errorf("domain %q was not told: %w", domain.Name, failure))
		}
		disks = append(disks, guestDisk{domain.Name, target})
	}
	return disks, err
}

// resizeAgain gives the exact size, so that the volume does not grow twice.
func resizeAgain(v api.Volume) string {
	return fmt.Sprintf("kelpie volume resize %s %d", v.Name, v.SizeBytes)
}

func (r resized) write(w io.Writer) {
	fmt.Fprintf(w, "Volume %q now has %s.\n", r.Name, units.Size(r.SizeBytes))
	for _, disk := range r.Disks {
		fmt.Fprintf(w, "Domain %q sees that on %s.\n", disk.Domain, disk.Target)
	}
	if r.Writer != nil && len(r.Disks) == 0 {
		fmt.Fprintf(w, "Its writer, %v, sees that when it next connects.\nIf it is a libvirt domain, run this on its host: %s\n",
			r.Writer, resizeAgain(r.Volume))
	}
}
