package api

import "time"

// ClientName names an NBD client.
type ClientName struct {
	Name string `json:"name"`
}

// NewClient asks for a client certificate. The private key stays with the caller.
type NewClient struct {
	Name string `json:"name"`
	// PublicKey is the 32 bytes of an Ed25519 key.
	PublicKey []byte   `json:"public_key"`
	Volumes   []string `json:"volumes"`
	ReadOnly  bool     `json:"read_only,omitempty"`
	// TTLSeconds is 0 for a certificate that lasts until it is revoked.
	TTLSeconds float64 `json:"ttl_seconds,omitempty"`
}

// Grant is what an NBD client may open: some volumes, and their snapshots.
type Grant struct {
	Name string `json:"name"`
	// Volumes has their present names, without those that were deleted.
	Volumes  []string  `json:"volumes"`
	ReadOnly bool      `json:"read_only"`
	Issued   time.Time `json:"issued"`
	Expires  time.Time `json:"expires,omitzero"`
	Expired  bool      `json:"expired"`
}

// Credentials are a new client's certificate and that of the authority, in PEM.
type Credentials struct {
	Grant
	Certificate string `json:"certificate"`
	Authority   string `json:"authority"`
}
