package api

// Scheme is a policy as users spell it: copies, or else an erasure code.
type Scheme struct {
	Copies int `json:"copies,omitempty"`
	// EC is K+M: the shards of data, and of parity.
	EC string `json:"ec,omitempty"`
	// Matrix is a code's, and Vandermonde unless given.
	Matrix string `json:"matrix,omitempty"`
}

// The matrices.
const (
	Vandermonde = "vandermonde"
	Cauchy      = "cauchy"
)
