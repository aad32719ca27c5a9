package nbd

// Revocable is a Device that can be taken away from a client that is idle.
type Revocable interface {
	Device
	// OnRevoke is called once, before any request, with what ends the connection
	// and cancels its requests. The Device may call that at any time, even at
	// once, and is closed as usual afterwards.
	OnRevoke(disconnect func(cause error))
}
