package nbd

import (
	"context"
	"fmt"
)

const (
	// maxStatusChunk bounds the answer for one meta context. A client that wants
	// more asks again from where it ends.
	maxStatusChunk = 64 << 10
	maxExtents     = (maxStatusChunk - chunkSize - 4) / extentSize
)

// blockStatus makes the body of r a chunk for each selected meta context.
func (t *transmission) blockStatus(ctx context.Context, r *request) error {
	// The payload is smaller than was asked for if the server is short of memory.
	limit := min(maxExtents, (len(r.payload.bytes)/len(t.contexts)-chunkSize-4)/extentSize)
	if r.flags&flagReqOne != 0 {
		limit = 1
	}
	r.body = r.payload.bytes[:0]
	for id, name := range t.contexts {
		extents, err := t.device.Extents(ctx, name, int64(r.offset), int64(r.length))
		if err != nil {
			return err
		}
		if extents = fitExtents(extents, int64(r.length), limit); len(extents) == 0 {
			return fmt.Errorf("the device reports nothing about %s at %d", name, r.offset)
		}
		r.body = appendChunk(r.body, r.cookie, chunkBlockStatus, 4+len(extents)*extentSize, id == len(t.contexts)-1)
		r.body = be.AppendUint32(r.body, uint32(id))
		for _, e := range extents {
			r.body = be.AppendUint32(be.AppendUint32(r.body, uint32(e.Length)), e.Flags)
		}
	}
	return nil
}

// fitExtents returns up to limit extents that say the same as the given ones about
// up to length bytes. None is empty, and neighbours differ.
func fitExtents(extents []Extent, length int64, limit int) (fit []Extent) {
	for _, e := range extents {
		e.Length = min(e.Length, length)
		switch last := len(fit) - 1; {
		case e.Length <= 0:
			continue
		case last >= 0 && fit[last].Flags == e.Flags:
			fit[last].Length += e.Length
		case len(fit) == limit:
			return fit
		default:
			fit = append(fit, e)
		}
		length -= e.Length
	}
	return fit
}
