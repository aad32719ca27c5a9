package nbd

import (
	"bytes"
	"testing"

	"golang.org/x/sync/errgroup"
	"pgregory.net/rapid"
)

// A region is the part of an export that one goroutine of the model test uses.
const (
	regions    = 4
	regionSize = 300*kib + 1
)

type step struct {
	Command     command
	Off, Length int64
	Seed        byte
}

var anyStep = rapid.Custom(func(t *rapid.T) step {
	off := rapid.Int64Range(0, regionSize-1).Draw(t, "off")
	return step{
		Command: rapid.SampledFrom([]command{cmdRead, cmdWrite, cmdWrite, cmdZero, cmdTrim, cmdBlockStatus}).Draw(t, "command"),
		Off:     off,
		Length:  rapid.Int64Range(1, regionSize-off).Draw(t, "length"),
		Seed:    rapid.Byte().Draw(t, "seed"),
	}
})

func TestConcurrentCallsAgreeWithAByteSlice(t *testing.T) {
	path := serveUnix(t, &Server{Backend: newMemory(regions * regionSize)})
	rapid.Check(t, func(rt *rapid.T) {
		c := connect(t, dialUnix(t, path), ClientOptions{})
		defer c.Close()
		must(rt, c.Zero(t.Context(), 0, regions*regionSize, 0))
		var group errgroup.Group
		for region := range int64(regions) {
			steps := append(rapid.SliceOf(anyStep).Draw(rt, "steps"), step{Command: cmdRead, Length: regionSize})
			group.Go(func() error {
				model := make([]byte, regionSize)
				for _, s := range steps {
					if err := s.take(t, c, region*regionSize+s.Off, model[s.Off:][:s.Length]); err != nil {
						return err
					}
				}
				return nil
			})
		}
		must(rt, group.Wait())
	})
}

// take applies s to the export at off, and to the same range of the model.
func (s step) take(t *testing.T, c *Client, off int64, model []byte) error {
	switch ctx := t.Context(); s.Command {
	case cmdWrite:
		copy(model, pattern(s.Seed, len(model)))
		return c.Write(ctx, model, off)
	case cmdZero:
		clear(model)
		return c.Zero(ctx, off, s.Length, ZeroFlags(s.Seed)&(NoHole|Fast))
	case cmdTrim:
		clear(model)
		return c.Trim(ctx, off, s.Length)
	case cmdRead:
		got := pattern(s.Seed, len(model))
		if err := c.Read(ctx, got, off); err != nil || bytes.Equal(got, model) {
			return err
		}
		return violation("%+v read other bytes", s)
	default:
		extents, err := c.Extents(ctx, BaseAllocation, off, s.Length)
		for _, e := range extents {
			if e.Flags&StateZero != 0 && !bytes.Equal(model[:e.Length], make([]byte, e.Length)) {
				return violation("%+v took data for zeros", s)
			}
			model = model[e.Length:]
		}
		return err
	}
}
