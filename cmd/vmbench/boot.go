package main

import (
	"context"
	"os"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/internal/cmdline"
	"github.com/kelpie/kelpie/internal/hypervisor"
	"github.com/kelpie/kelpie/vmbench"
)

func bootCommand() *cli.Command {
	return measuring(cli.Command{
		Name:  "boot",
		Usage: "clone an image, start all the VMs at once, and shut them down",
		Description: cmdline.Help("It times each VM's clone, boot and shutdown. A VM is ready at its first ping, unless --ready\n"+
			"says otherwise.",
			"vmbench boot --image guest@v1 --vms 1,2,4,8 --out boots",
			"vmbench boot --image debian@v1 --ready console --pattern login: --memory 1G --backends thin,qcow2"),
		Flags: guestFlags("1,2,4,8", "ping"),
	}, func(f *flags, common vmbench.Options) func(context.Context) error {
		o := f.boot(common)
		return func(ctx context.Context) error { return vmbench.Boot(ctx, o) }
	})
}

func guestFlags(vms, ready string) []cli.Flag {
	return []cli.Flag{
		flag("vms", vms, "a `LIST` of fleet sizes"),
		&cli.StringSliceFlag{Name: "libvirt", DefaultText: ownLibvirt(), Usage: "run VMs at `URI`; may be repeated"},
		flag("memory", "256M", "give each VM `SIZE` of memory"),
		flag("cpus", "1", "give each VM `N` processors"),
		cmdline.Switch("emulate", "do without KVM, even where libvirt has it"),
		flag("ready", ready, "the `SIGN` that a VM has booted: ping, console or agent"),
		flag("pattern", "", "the `REGEXP` that --ready console waits for"),
		flag("timeout", "10m", "fail a VM that spends more than `DURATION` on one phase"),
	}
}

// ownLibvirt is the one that virsh would use.
func ownLibvirt() string {
	if uri := os.Getenv("LIBVIRT_DEFAULT_URI"); uri != "" {
		return uri
	}
	if os.Geteuid() == 0 {
		return hypervisor.SystemURI
	}
	return "qemu:///session"
}

func (f *flags) boot(common vmbench.Options) vmbench.BootOptions {
	guests := vmbench.Guests{
		URIs: f.StringSlice("libvirt"), Memory: f.size("memory"), CPUs: f.number("cpus"), Emulate: f.Bool("emulate"),
		Ready: f.String("ready"), Pattern: f.String("pattern"), Timeout: f.duration("timeout"),
	}
	if len(guests.URIs) == 0 {
		guests.URIs = []string{ownLibvirt()}
	}
	if guests.Pattern != "" && !f.IsSet("ready") {
		guests.Ready = "console"
	}
	return vmbench.BootOptions{Options: common, Guests: guests, VMs: f.numbers("vms")}
}
