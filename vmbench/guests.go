package vmbench

import (
	"context"
	"fmt"
	"regexp"
	"time"

	"libvirt.org/go/libvirtxml"

	"github.com/kelpie/kelpie/internal/hypervisor"
	"github.com/kelpie/kelpie/internal/units"
	"github.com/kelpie/kelpie/vmbench/internal/guest"
)

const (
	// minMemory catches a size without its unit, and maxMemory keeps sums from overflowing.
	minMemory, maxMemory = 16 << 20, 16 << 40
	maxCPUs              = 255
)

// Guests describe the VMs of a run.
type Guests struct {
	// URIs name the libvirt daemons that take the VMs, each in turn.
	URIs   []string
	Memory int64
	CPUs   int
	// Emulate does without KVM, even where libvirt has it.
	Emulate bool
	// Ready is the sign that a VM has booted: ping, console or agent.
	Ready string
	// Pattern is the regular expression that console waits for.
	Pattern string
	// Timeout is how long a VM may take over each phase before it has failed.
	Timeout time.Duration
}

func (g Guests) check() error {
	for _, uri := range g.URIs {
		if _, err := hypervisor.ParseURI(uri); err != nil {
			return invalid{err}
		}
	}
	switch pattern, err := regexp.Compile(g.Pattern); {
	case len(g.URIs) == 0:
		return invalidf("there is no libvirt to run the VMs\nName one with --libvirt.")
	case g.Memory < minMemory || g.Memory > maxMemory:
		return invalidf("a VM cannot have %s of memory\nGive the size a unit, as in 256M.", units.Size(g.Memory))
	case g.CPUs < 1 || g.CPUs > maxCPUs:
		return invalidf("a VM has from 1 to %d processors, not %d", maxCPUs, g.CPUs)
	case g.Timeout <= 0:
		return invalidf("a VM needs time to boot\nRaise --timeout.")
	case g.Ready != guest.Ping && g.Ready != guest.Console && g.Ready != guest.Agent:
		return invalidf("%q is no sign of readiness\nChoose ping, console or agent.", g.Ready)
	case (g.Ready == guest.Console) != (g.Pattern != ""):
		return invalidf("--ready console and --pattern go together\nFor example: --ready console --pattern 'login:'")
	case err != nil:
		return invalidf("the pattern is no regular expression: %w", err)
	case g.Pattern != "" && pattern.MatchString(""):
		return invalidf("the pattern %q matches an empty console\nName something that the guest prints.", g.Pattern)
	}
	return nil
}

// spec describes one VM. The Guests must have passed their check.
func (g Guests) spec(name, work string, disk *libvirtxml.DomainDisk) guest.Spec {
	return guest.Spec{
		Name: name, Work: work, Disk: disk, Memory: g.Memory, CPUs: g.CPUs,
		Ready: g.Ready, Pattern: regexp.MustCompile("(?m)" + g.Pattern),
	}
}

// inTime bounds one phase. Its error begins with late, as in "it had not stopped".
func inTime(ctx context.Context, timeout time.Duration, late string) (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(ctx, timeout, fmt.Errorf("%s after %s", late, units.Duration(timeout)))
}

// unready says what a VM that never boots has failed to do.
func (g Guests) unready() string {
	return map[string]string{
		guest.Ping:    "it had sent no ping",
		guest.Console: fmt.Sprintf("its console had not matched %q", g.Pattern),
		guest.Agent:   "its guest agent had not answered",
	}[g.Ready]
}
