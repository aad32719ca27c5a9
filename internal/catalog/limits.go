package catalog

import "github.com/kelpie/kelpie/internal/ids"

// minBandwidth catches a forgotten unit, which would as good as stop a guest.
const minBandwidth = 64 << 10

// Limits bound what a volume's clients may ask of each gateway in a second. 0 is no limit.
type Limits struct {
	IOPS      int64 `json:",omitempty"`
	Bandwidth int64 `json:",omitempty"` // In bytes.
}

// Check refuses limits that a volume may not have.
func (l Limits) Check() error {
	switch {
	case l.IOPS < 0:
		return refuse(Invalid, "an IOPS limit cannot be negative\nUse 0 for no limit.")
	case l.Bandwidth != 0 && l.Bandwidth < minBandwidth:
		return refuse(Invalid, "a bandwidth limit must be at least %d KiB a second, not %d bytes\n"+
			"Give a unit, as in 100M, or use 0 for no limit.", minBandwidth>>10, l.Bandwidth)
	}
	return nil
}

// LimitVolume sets the limits on a volume's requests. One that is nil stays as it is.
type LimitVolume struct {
	Volume    ids.Volume
	IOPS      *int64 `json:",omitempty"`
	Bandwidth *int64 `json:",omitempty"`
}

func (c LimitVolume) apply(s *State) error {
	v, err := s.liveVolume(c.Volume)
	if err != nil {
		return err
	}
	if c.IOPS != nil {
		v.Limits.IOPS = *c.IOPS
	}
	if c.Bandwidth != nil {
		v.Limits.Bandwidth = *c.Bandwidth
	}
	s.putVolume(v)
	return v.Limits.Check()
}
