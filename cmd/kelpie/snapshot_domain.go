package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/hypervisor"
	"github.com/kelpie/kelpie/internal/units"
)

// maxFrozen is how long a guest's writes may wait for a node that does not answer.
const maxFrozen = 20 * time.Second

// domainSnapshots is the outcome of snapshot create --domain.
type domainSnapshots struct {
	Domain    string         `json:"domain"`
	Snapshots []api.Snapshot `json:"snapshots"`
	Frozen    bool           `json:"frozen"`
	// LeftOut has the targets of the writable disks that this node does not serve.
	LeftOut []string `json:"left_out"`
	active  bool
}

func snapshotDomainFlags() []cli.Flag {
	return []cli.Flag{
		&cli.StringFlag{Name: "domain", Usage: "take all the volumes of the libvirt domain `NAME`, on this host"},
		switchFlag("no-freeze", "do not ask the domain's guest agent to freeze its file systems"),
		libvirtFlag(),
	}
}

func snapshotDomain(in invocation) error {
	name := strings.TrimPrefix(in.Args().First(), "@")
	if in.NArg() > 1 || strings.Contains(name, "@") {
		return usagef("with --domain, give one snapshot name and no volume\nFor example: kelpie snapshot create --domain vm1 monday")
	}
	if err := catalog.CheckName("snapshot", name); err != nil {
		return asUsage(err)
	}
	return in.onDomain(in.String("domain"), func(domain *hypervisor.Domain) error {
		door, err := in.door()
		if err != nil {
			return err
		}
		volumes, others := domain.Volumes(door)
		if len(volumes) == 0 {
			return fmt.Errorf("domain %q has no volume on this node's socket, %s\nSee its disks with: virsh domblklist", domain.Name, door.Socket)
		}
		q := api.NewSnapshots{DomainUUID: domain.UUID()}
		for _, volume := range volumes {
			q.Snapshots = append(q.Snapshots, api.SnapshotName{Volume: volume, Name: name})
		}
		outcome := domainSnapshots{Domain: domain.Name, LeftOut: append([]string{}, others...), active: domain.Active()}
		err = outcome.take(in, domain, q)
		if outcome.Snapshots == nil {
			return err
		}
		return errors.Join(in.report(outcome, outcome.write), err) // They stand, even if thawing failed.
	})
}

func (o *domainSnapshots) take(in invocation, domain *hypervisor.Domain, q api.NewSnapshots) (err error) {
	if !in.Bool("no-freeze") {
		if o.Frozen, err = domain.CanFreeze(); err != nil {
			return err
		}
	}
	if !o.Frozen {
		o.Snapshots, err = call(in, api.CreateSnapshots, q)
		return err
	}
	ctx, stop := in.holdSignals()
	defer stop()
	return domain.WhileFrozen(func() (err error) {
		ctx, cancel := context.WithTimeoutCause(ctx, maxFrozen, fmt.Errorf("the node did not answer in %s", units.Duration(maxFrozen)))
		defer cancel()
		if o.Snapshots, err = api.CreateSnapshots.Call(ctx, in.client(), q); err != nil && ctx.Err() != nil {
			return fmt.Errorf("gave up on the snapshots: %w\nIf they appear all the same, they may be from after the thaw. See: kelpie snapshot list %s",
				context.Cause(ctx), q.Snapshots[0].Volume)
		}
		return err
	})
}

func (o domainSnapshots) write(w io.Writer) {
	writeCreated(w, o.Snapshots)
	switch {
	case o.Frozen:
		fmt.Fprintf(w, "The file systems of domain %q were frozen meanwhile.\n", o.Domain)
	case o.active:
		fmt.Fprintf(w, "No guest agent froze domain %q, so they hold what a power cut would have left.\n", o.Domain)
	}
	if len(o.LeftOut) > 0 {
		fmt.Fprintf(w, "Left out, because this node does not serve them: %s.\n", strings.Join(o.LeftOut, ", "))
	}
}
