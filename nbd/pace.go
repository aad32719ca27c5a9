package nbd

import "time"

// Pacer is a Device that can make requests wait before they are received. Such a
// request takes none of the server's memory, and does not delay Shutdown.
type Pacer interface {
	// Pace is asked about each request but a Flush, one at a time, with the bytes
	// that it will read or store. It returns 0 to let the request in. Otherwise it
	// is asked about the same request again after that long, or sooner, unless the
	// connection ends.
	Pace(write bool, bytes int64) time.Duration
}

// pace waits until the device lets in a valid request.
func (t *transmission) pace(h header) error {
	pacer, ok := t.device.(Pacer)
	if !ok || h.command == cmdFlush {
		return nil
	}
	for toProbe := probeInterval; ; {
		wait := min(pacer.Pace(h.command.writes(), h.moves()), toProbe)
		if wait <= 0 {
			return nil
		}
		select {
		case <-time.After(wait):
		case <-t.conn.reading.Done():
			return t.conn.reading.Err()
		}
		if toProbe -= wait; toProbe == 0 {
			if err := t.probe(); err != nil {
				return err
			}
			toProbe = probeInterval
		}
	}
}

// moves returns how many bytes the device must read or store.
func (h header) moves() int64 {
	switch {
	case h.command == cmdRead, h.command == cmdWrite, h.command == cmdCache,
		h.command == cmdZero && ZeroFlags(h.flags)&(NoHole|Fast) == NoHole:
		return int64(h.length)
	default:
		return 0
	}
}
