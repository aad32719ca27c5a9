package volume

import (
	"cmp"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/nbd"
)

var errStale = fmt.Errorf("%w: the volume was written, rolled back or restored while this client was cut off", nbd.ErrPermission)

// visit is one process's use of one export name, from its first open to its goodbye.
// NBD knows only names, and a client that reconnects trusts all that it has read. So
// a visit says what the process must find when it comes back.
type visit struct {
	visitor
	Ref   catalog.Ref
	Reset ids.Epoch `json:",omitempty"`
	// Seen is the last claim that another client made while this one was connected,
	// or before it came.
	Seen catalog.ClaimID `json:",omitempty"`
	// Source is the claim that held the volume when the process came, as that of a
	// migration's source does. It is 0 once the process was refused for its sake.
	Source catalog.ClaimID `json:",omitempty"`

	connections int
	cutOff      bool // Since then it has not worked on a connection and closed that.
	barred      bool // It came back too late.
}

type visitor struct {
	Client catalog.ClientID
	Export string
}

// missed reports whether another client has taken the volume since Seen.
func (at *visit) missed(v *catalog.Volume) bool {
	return v.LastWriter.Claim != at.Seen && v.LastWriter.Client.ID != at.Client
}

// stale reports whether the process would write on the strength of contents that are gone.
func (at *visit) stale(v *catalog.Volume) bool {
	return at.Ref.Layer == 0 && (at.barred || v.Reset != at.Reset || at.connections == 0 && at.missed(v))
}

// checkName refuses an export that is no longer what the process opened by that name.
func (at *visit) checkName(ref catalog.Ref) error {
	if ref == at.Ref {
		return nil
	}
	return refuse(catalog.Conflict, "the name %q has passed to another volume or snapshot since this client opened it; "+
		"give the name back, or restart the client", at.Export)
}

// guestbook holds the visits to a gateway, and outlives the node's process.
type guestbook struct {
	node  *Config
	dirty chan struct{} // Holds a token while the file is behind.
	// writing is when the write of the file that is under way began, or nil.
	writing atomic.Pointer[time.Time]

	mu     sync.Mutex
	visits map[visitor]*visit
	saved  chan struct{} // Closed once what visits holds now has been written, or that has failed.
}

// enter adds a connection to its visit, and reports whether that is stale. If saved
// is not nil, the visit is new, and is not in the file until then.
func (b *guestbook) enter(who visitor, ref catalog.Ref, v *catalog.Volume) (stale bool, saved <-chan struct{}, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	v = cmp.Or(b.node.Catalog.State().Volume(v.ID), v) // No older than what witness has seen.
	at := b.visits[who]
	if at == nil {
		at = &visit{visitor: who, Ref: ref, Reset: v.Reset, Seen: v.LastWriter.Claim}
		if v.Writer != nil {
			at.Source = v.Writer.Claim
		}
		b.visits[who], saved = at, b.changed()
	}
	if err := at.checkName(ref); err != nil {
		return false, nil, err
	}
	at.barred = at.stale(v)
	at.connections++
	return at.barred, saved, nil
}

// leave takes a connection from its visit. If that ends, the file has it until saved.
func (b *guestbook) leave(who visitor, clean, used bool) (saved <-chan struct{}) {
	b.mu.Lock()
	defer b.mu.Unlock()
	at := b.visits[who]
	at.cutOff = !clean || at.cutOff && !used
	if at.connections--; at.connections > 0 || at.cutOff {
		return nil
	}
	delete(b.visits, who)
	return b.changed()
}

// away reports whether a process was cut off from an export, and has not come back.
func (b *guestbook) away(who visitor) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	at := b.visits[who]
	return at != nil && at.connections == 0
}

// forget ends the visit of a domain's QEMU to an export that it is not connected to.
func (b *guestbook) forget(export, domainUUID string) (saved <-chan struct{}) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for who, at := range b.visits {
		if at.Export == export && at.connections == 0 && isQEMUOf(commandOf(at.Client), domainUUID) {
			delete(b.visits, who)
			saved = b.changed()
		}
	}
	return saved
}

// refused notes that a process has waited in vain for another to let go.
func (b *guestbook) refused(client catalog.ClientID, ref catalog.Ref) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, at := range b.visits {
		if at.Client == client && at.Ref == ref && at.Source != 0 {
			at.Source = 0
			b.changed()
		}
	}
}

// witness brings the visits that are connected level with the catalog.
func (b *guestbook) witness() {
	b.mu.Lock()
	defer b.mu.Unlock()
	state := b.node.Catalog.State()
	for _, at := range b.visits {
		v := state.Volume(at.Ref.Volume)
		if v != nil && at.Ref.Layer == 0 && at.connections > 0 && !at.barred && at.missed(v) {
			at.Seen = v.LastWriter.Claim
			b.changed()
		}
	}
}

// ofDomain returns a copy of the visit of a domain's QEMU to an export, or nil.
func (b *guestbook) ofDomain(export, domainUUID string) *visit {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, at := range b.visits {
		if at.Export == export && isQEMUOf(commandOf(at.Client), domainUUID) {
			return new(*at)
		}
	}
	return nil
}

// changed is called under the lock.
func (b *guestbook) changed() (saved <-chan struct{}) {
	select {
	case b.dirty <- struct{}{}:
	default:
	}
	return b.saved
}
