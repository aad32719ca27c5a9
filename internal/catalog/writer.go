package catalog

import (
	"slices"

	"github.com/kelpie/kelpie/internal/ids"
)

// ClientID recognises a client when it connects again.
type ClientID string

// Client is a user of a volume.
type Client struct {
	ID ClientID
	// Name describes it to the operator.
	Name string
	// Shared is set when other clients may have the same ID, as all those at
	// one TCP address do. Such an ID is never barred for good.
	Shared bool `json:",omitempty"`
	// Errand is set on one that changes nothing which a reader could see, and
	// so displaces nobody.
	Errand bool `json:",omitempty"`
}

// ClaimID lets a gateway recognise its own claim in the catalog.
type ClaimID uint64

// Writer is the client that holds a volume, and the gateway that it uses.
type Writer struct {
	Client Client
	Node   ids.Node
	Claim  ClaimID
}

// CheckUnclaimed refuses a volume that has a writer, and names it.
func (s *State) CheckUnclaimed(v *Volume) error {
	if v.Writer == nil {
		return nil
	}
	return refuse(Conflict, "volume %q is in use by %s on node %s\nStop that client, or fence it with: kelpie volume release %s --yes",
		v.Name, v.Writer.Client.Name, s.Nodes[v.Writer.Node].Name, v.Name)
}

// CheckClaim refuses a claim that w may not make now: with Conflict while
// another writer holds the volume, and with Invalid if w was displaced.
func (s *State) CheckClaim(v *Volume, w Writer) error {
	if v.Deleted {
		return refuse(NotFound, "the volume was deleted")
	}
	if v.Load != nil && v.Load.Client != w.Client.ID {
		return v.CheckLoaded()
	}
	if slices.Contains(v.Displaced, w.Client.ID) {
		return refuse(Invalid, "volume %q was taken from this client", v.Name)
	}
	// The same client may come back through the same gateway, which knows
	// whether it still serves the old claim, or in place of one that is down.
	if old := v.Writer; old != nil && old.Client.ID == w.Client.ID && (old.Node == w.Node || s.Nodes[old.Node].Down) {
		return nil
	}
	return s.CheckUnclaimed(v)
}

// Claim makes Writer the volume's writer, under the generation after
// Generation, which must be the present one.
type Claim struct {
	Volume     ids.Volume
	Generation ids.Generation
	Writer     Writer
}

func (c Claim) apply(s *State) error {
	v, err := s.volumeAt(c.Volume, c.Generation)
	if err != nil {
		return err
	}
	if _, err := s.node(c.Writer.Node); err != nil {
		return err
	}
	if err := s.CheckClaim(&v, c.Writer); err != nil {
		return err
	}
	if !c.Writer.Client.Errand {
		if v.Lapsed != c.Writer.Client.ID {
			v = v.displacing()
		}
		v.Lapsed, v.Heir, v.LastWriter = "", c.Writer.Claim, c.Writer
	}
	v.Generation++
	v.Writer = &c.Writer
	s.putVolume(v)
	return nil
}

// Ending is how a claim ends.
type Ending string

// The endings.
const (
	Closed  Ending = "closed"  // The client is done, and every write is settled.
	Left    Ending = "left"    // The client is done, but some writes are not settled.
	Lapsed  Ending = "lapsed"  // The client or its gateway fell silent.
	Revoked Ending = "revoked" // The operator fenced the client.
)

// Release ends the claim of this generation.
type Release struct {
	Volume     ids.Volume
	Generation ids.Generation
	Ending     Ending
}

func (c Release) apply(s *State) error {
	v, err := s.volumeAt(c.Volume, c.Generation)
	if err != nil {
		return err
	}
	if c.Ending == Closed && v.Writer != nil {
		v.Writer, v.Settled = nil, v.Generation
		s.putVolume(v)
		return nil
	}
	lapsed := v.Lapsed
	switch v = v.fenced(); c.Ending {
	case Left:
		v.Lapsed = lapsed
	case Revoked:
		v = v.displacing()
	}
	s.putVolume(v)
	return nil
}

// Settle records that a volume without a writer was settled under Generation.
type Settle struct {
	Volume     ids.Volume
	Generation ids.Generation
}

func (c Settle) apply(s *State) error {
	v, err := s.volumeAt(c.Volume, c.Generation)
	if err != nil {
		return err
	}
	if err := s.CheckUnclaimed(&v); err != nil {
		return err
	}
	v.Settled = v.Generation
	s.putVolume(v)
	return nil
}

func (s *State) volumeAt(id ids.Volume, generation ids.Generation) (Volume, error) {
	v, err := s.volume(id)
	if err == nil && v.Generation != generation {
		err = refuse(Outdated, "volume %q changed hands meanwhile", v.Name)
	}
	return v, err
}

// fenced returns the volume under a generation that nobody writes in. An errand
// leaves Lapsed as it found it, or that client would never be displaced.
func (v Volume) fenced() Volume {
	if v.Writer != nil && !v.Writer.Client.Shared && !v.Writer.Client.Errand {
		v.Lapsed = v.Writer.Client.ID
	}
	v.Writer = nil
	v.Generation++
	return v
}

// displacing returns the volume with its lapsed client barred.
func (v Volume) displacing() Volume {
	if v.Lapsed != "" {
		all := plus(v.Displaced, v.Lapsed)
		v.Displaced = all[max(0, len(all)-maxDisplaced):]
	}
	v.Lapsed, v.Heir = "", 0
	return v
}
