package api

// Source asks for a volume's or a snapshot's data.
type Source struct {
	// Name is NAME or NAME@SNAP.
	Name string `json:"name"`
	// From is another snapshot of the volume. If set, only what differs is sent.
	From string `json:"from,omitempty"`
}

// Destination is the volume that a full stream makes, or an incremental one changes.
type Destination struct {
	Name string `json:"name"`
	// Scheme may be left out with an incremental stream, which cannot change it.
	Scheme
}
