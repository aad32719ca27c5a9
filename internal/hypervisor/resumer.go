package hypervisor

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/digitalocean/go-libvirt"
	"libvirt.org/go/libvirtxml"

	"github.com/kelpie/kelpie/internal/poll"
)

const (
	// lookEvery is how often libvirt is asked for paused domains. Its events
	// would not do: those that matter most come while the node is away.
	lookEvery = 250 * time.Millisecond
	// redialEvery is how often a libvirt that is away is tried.
	redialEvery = time.Second
	// maxRest bounds the rest between two resumes of one domain.
	maxRest = 30 * time.Second
	// forgetAfter is how long a domain must go without a fault for the next to be a new one.
	forgetAfter = time.Minute
)

// takenMark is the namespace of the metadata that marks a domain whose volume has had
// another writer. To resume it once that has left would put stale blocks over new
// ones. libvirt keeps the mark, across restarts of the node, until the domain stops.
const takenMark = "urn:kelpie:taken:1"

// Resumer continues the domains that paused on the disks of one node.
type Resumer struct {
	URI    string // Of a libvirt on this host.
	Socket string // The node's.
	// Serves reports whether the node could now serve a client of that export.
	Serves func(export string) bool
	// TakenFrom reports whether an export that it serves has gone to another client.
	// After an error the domain is left for a later try.
	TakenFrom func(export, domainUUID string) (bool, error)
	Log       *slog.Logger

	episodes map[libvirt.UUID]*episode
	attempts sync.WaitGroup
}

// episode is a run of faults in one domain. It takes a few resumes for QEMU to
// reconnect, and no number of them helps while a cluster is full. So the rests
// between them grow with the episode.
type episode struct {
	began, lastSeen, nextResume time.Time
	attempting                  atomic.Bool
}

// due notes that the domain is faulted, and reports whether to resume it now.
func (e *episode) due(now time.Time) bool {
	if now.Sub(e.lastSeen) > forgetAfter {
		e.began, e.nextResume = now, time.Time{}
	}
	if e.lastSeen = now; now.Before(e.nextResume) {
		return false
	}
	e.nextResume = now.Add(min(max(now.Sub(e.began)/8, lookEvery), maxRest))
	return true
}

// Run returns once ctx has ended. libvirt may come and go meanwhile.
func (r *Resumer) Run(ctx context.Context) {
	r.episodes = map[libvirt.UUID]*episode{}
	defer r.attempts.Wait()
	for warned := false; ; {
		host, err := Connect(ctx, r.URI)
		if err == nil {
			r.Log.Info("watching libvirt for paused domains", "uri", r.URI, "version", host.Version)
			warned, err = false, r.watch(ctx, host)
		}
		if !warned && ctx.Err() == nil {
			r.Log.Warn("cannot resume domains until libvirt is back", "error", err)
		}
		if warned = true; !poll.Sleep(ctx, redialEvery) {
			return
		}
	}
}

func (r *Resumer) watch(ctx context.Context, host *Host) error {
	defer host.Close()
	defer context.AfterFunc(ctx, host.Close)()
	for {
		paused, _, err := host.ConnectListAllDomains(1, libvirt.ConnectListDomainsPaused)
		if err != nil {
			return fmt.Errorf("it has stopped answering: %w", err)
		}
		for _, ref := range paused {
			// One domain's trouble, such as that it has just gone, is not the others'.
			now, err := (&Domain{host: host, ref: ref}).condition()
			if r.warn(ctx, ref, err); now == faulted {
				r.attempt(ctx, ref)
			}
		}
		for id, e := range r.episodes {
			if time.Since(e.lastSeen) > forgetAfter && !e.attempting.Load() {
				delete(r.episodes, id)
			}
		}
		if !poll.Sleep(ctx, lookEvery) {
			return nil
		}
	}
}

// attempt considers a faulted domain, if that is due. A QEMU that hangs holds up
// every call about it, and libvirt takes only a few calls from one connection at a
// time. So each attempt has a connection of its own.
func (r *Resumer) attempt(ctx context.Context, ref libvirt.Domain) {
	if r.episodes[ref.UUID] == nil {
		r.episodes[ref.UUID] = &episode{}
	}
	e := r.episodes[ref.UUID]
	if !e.due(time.Now()) || e.attempting.Swap(true) {
		return
	}
	r.attempts.Go(func() {
		defer e.attempting.Store(false)
		host, err := Connect(ctx, r.URI)
		if err == nil {
			defer host.Close()
			defer context.AfterFunc(ctx, host.Close)()
			err = r.consider(&Domain{Name: ref.Name, host: host, ref: ref})
		}
		r.warn(ctx, ref, err)
	})
}

func (r *Resumer) warn(ctx context.Context, ref libvirt.Domain, err error) {
	if err != nil && ctx.Err() == nil {
		r.Log.Warn("cannot resume a domain", "domain", ref.Name, "error", err)
	}
}

func (r *Resumer) consider(d *Domain) error {
	description, err := d.description(0)
	if err != nil || description.Metadata != nil && strings.Contains(description.Metadata.XML, takenMark) {
		return err
	}
	if busy, err := d.busy(); busy || err != nil {
		return err
	}
	faults, err := d.faults()
	if err != nil || !r.answersFor(disksOf(description), faults) {
		return err
	}
	export, err := r.taken(description)
	if err != nil {
		return err
	}
	if export != "" {
		r.Log.Warn("leaving a domain paused, because its volume has had another writer", "domain", d.Name, "volume", export)
		return d.host.DomainSetMetadata(d.ref, int32(libvirt.DomainMetadataElement),
			libvirt.OptString{"<taken/>"}, libvirt.OptString{"kelpie"}, libvirt.OptString{takenMark}, libvirt.DomainAffectLive)
	}
	r.Log.Info("resuming a domain", "domain", d.Name)
	return d.resumeIfFaulted()
}

// taken returns a volume that the domain would write and another client has, or "".
func (r *Resumer) taken(description *libvirtxml.Domain) (string, error) {
	for _, disk := range disksOf(description) {
		export := Door{Socket: r.Socket}.export(disk)
		if export == "" {
			continue
		}
		if taken, err := r.TakenFrom(export, description.UUID); err != nil || taken && disk.ReadOnly == nil {
			return export, err
		}
	}
	return "", nil
}

// answersFor reports whether every fault is on this node's socket, and the node
// can serve all the disks there.
func (r *Resumer) answersFor(disks []libvirtxml.DomainDisk, faults []string) bool {
	own := 0
	for _, disk := range disks {
		export := Door{Socket: r.Socket}.export(disk)
		if export != "" && !r.Serves(export) {
			return false
		}
		if export != "" && slices.Contains(faults, disk.Target.Dev) {
			own++
		}
	}
	return own > 0 && own == len(faults)
}
