package catalog

// LimitVolume sets the limits on a volume's requests.
type LimitVolume struct{}

func (LimitVolume) apply(*State) error { return nil }
