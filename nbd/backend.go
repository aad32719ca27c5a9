package nbd

import (
	"context"
	"crypto/tls"
	"net"
)

// Backend holds the exports of a Server. Its methods are called concurrently.
type Backend interface {
	// List returns the names of the exports that peer may see.
	List(ctx context.Context, peer Peer) ([]string, error)

	// Open opens an export for one connection. It is also called to answer a
	// question about the export, and the Device is then closed at once.
	//
	// The client sees the text of an error. ErrPermission refuses it by policy,
	// ErrDisconnect closes its connection, and ErrNotFound or any other error
	// tells it that the export is not available.
	Open(ctx context.Context, peer Peer, name string) (Device, error)
}

// Peer identifies a client.
type Peer struct {
	// Conn is the connection as the listener returned it. It is for credentials
	// and addresses only: do not read, write or close it.
	Conn net.Conn
	// TLS is nil unless the client has used STARTTLS.
	TLS *tls.ConnectionState
}

// Export describes an export. It is fixed for the life of a connection.
type Export struct {
	// Size is in bytes.
	Size int64
	// ReadOnly refuses Write, Zero and Trim with ErrPermission.
	ReadOnly bool
	// MultiConn lets a client open several connections. It promises that they
	// see each other's writes, and that a Flush on one covers them all.
	MultiConn bool
	// Description is text for people.
	Description string
	// Contexts names the meta contexts beyond BaseAllocation.
	Contexts []string
}

// Device is an export that is open for one connection.
//
// Requests call it concurrently. A range is never empty and lies within the
// export, but may have any alignment. A buffer starts on a 4096-byte boundary and
// must not be used after the call returns. When the connection breaks ctx is
// cancelled, and the call should return soon.
//
// To choose the error that the client gets, wrap an Errno or ErrDisconnect. Any
// other error is sent as ErrIO.
type Device interface {
	// Export describes the device.
	Export() Export
	// Read fills all of p, which arrives holding the data of earlier requests.
	Read(ctx context.Context, p []byte, off int64) error
	// Write stores all of p.
	Write(ctx context.Context, p []byte, off int64) error
	// Zero makes a range read as zeros.
	Zero(ctx context.Context, off, length int64, flags ZeroFlags) error
	// Trim says that the data in a range is no longer needed.
	Trim(ctx context.Context, off, length int64) error
	// Cache says that a range will be read soon.
	Cache(ctx context.Context, off, length int64) error
	// Flush makes every completed Write, Zero and Trim durable. It also follows
	// each of those that the client marks FUA.
	Flush(ctx context.Context) error
	// Extents describes consecutive ranges from off. They may cover more or less
	// than length, but must cover at least one byte.
	Extents(ctx context.Context, metaContext string, off, length int64) ([]Extent, error)
	// Close is called once, after every request has returned and before the server
	// closes the connection. It is clean if the client said that it was leaving,
	// or only asked about the export. Otherwise the client may come back and
	// resend its unanswered requests.
	Close(clean bool) error
}

// ZeroFlags modify a request to write zeros.
type ZeroFlags uint16

const (
	// NoHole asks that the range stay allocated.
	NoHole ZeroFlags = 1 << 1
	// Fast asks for ErrNotSupported, at once and with nothing changed, unless
	// zeroing is faster than writing. Without it, that error is not allowed.
	Fast ZeroFlags = 1 << 4
)

// Extent is a run of bytes that have the same state in a meta context.
type Extent struct {
	Length int64
	Flags  uint32
}

// BaseAllocation is the meta context that every export has.
const BaseAllocation = "base:allocation"

// The flags of an Extent in BaseAllocation.
const (
	StateHole = 1 << 0 // The bytes take no space.
	StateZero = 1 << 1 // The bytes read as zeros.
)
