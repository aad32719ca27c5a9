package admin

import (
	"cmp"
	"context"
	"io"
	"iter"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/parallel"
	"github.com/kelpie/kelpie/internal/poll"
	"github.com/kelpie/kelpie/snapshot"
)

// source is a volume or a snapshot, as it was when a transfer began to read it.
type source struct {
	volume *catalog.Volume
	ref    catalog.Ref
	since  ids.Layer
}

// ReadVolume writes a volume or a snapshot as a stream. It finishes the stream
// only if all of it is from one moment.
func (a *Admin) ReadVolume(ctx context.Context, q api.Source, w io.Writer) error {
	src, err := a.awaitSource(ctx, q)
	if err != nil {
		return err
	}
	header := src.header()
	stream, err := snapshot.NewWriter(w, header)
	if err != nil {
		return err
	}
	defer stream.Close()
	read := func(ctx context.Context, p []byte, off int64) error { return a.node.Gateway.Read(ctx, src.ref, p, off) }
	err = parallel.Read(ctx, a.ranges(ctx, src), read, func(e snapshot.Extent) error {
		if err := src.check(a.node.Catalog.State()); err != nil {
			return err
		}
		return stream.Write(e)
	})
	if err == nil && src.ref.Layer == 0 && !a.syncWithin(ctx, changePatience) {
		err = api.Errorf(api.NoQuorum, "there is no quorum to confirm that volume %q was not written meanwhile\n"+
			"See which nodes are down with: kelpie status", src.volume.Name)
	}
	if err := cmp.Or(src.check(a.node.Catalog.State()), err); err != nil {
		return err
	}
	return stream.Finish(header.Size)
}

// awaitSource gives a writer that has just exited a moment to be noticed.
func (a *Admin) awaitSource(ctx context.Context, q api.Source) (source, error) {
	s, _ := a.current(ctx)
	if err := checkRead(s); err != nil {
		return source{}, err
	}
	for giveUp := time.Now().Add(leavePatience); ; s = a.node.Catalog.State() {
		src, err := findSource(s, q)
		if err != nil {
			return src, err
		}
		if err = src.check(s); err == nil || !time.Now().Before(giveUp) || !poll.Sleep(ctx, leaveRecheck) {
			return src, err
		}
	}
}

func findSource(s *catalog.State, q api.Source) (source, error) {
	ref, err := s.Resolve(q.Name)
	if err != nil {
		return source{}, err
	}
	src := source{volume: s.Volume(ref.Volume), ref: ref}
	if q.From == "" {
		return src, nil
	}
	base, err := src.volume.SnapshotNamed(q.From)
	if err != nil {
		return src, err
	}
	if src.since = base.Top(); src.since == ref.Layer {
		return src, api.Errorf(api.Invalid, "%s cannot be sent from itself\nGive --from the snapshot that the receiver already has.", q.Name)
	}
	return src, nil
}

func (src source) header() snapshot.Header {
	v := src.volume
	header := snapshot.Header{Volume: v.Name, Size: v.Size, Base: streamLabel(v.Snapshot(src.since))}
	if snap := v.Snapshot(src.ref.Layer); snap != nil {
		header.Size, header.Snapshot = snap.Size, streamLabel(snap)
	}
	return header
}

// check refuses a source that may no longer read as it did. Whatever changes a
// volume's bytes raises its generation first.
func (src source) check(s *catalog.State) error {
	name, now := src.volume.Name, s.Volume(src.ref.Volume)
	const advice = "Export a snapshot of it. Take one with: kelpie snapshot create %[1]s@SNAP"
	switch {
	case s.View(src.ref) == nil:
		return api.Errorf(api.NotFound, "the volume or snapshot was deleted while it was being read")
	case src.since != 0 && now.Snapshot(src.since) == nil:
		return api.Errorf(api.NotFound, "the snapshot given to --from was deleted meanwhile")
	case src.ref.Layer != 0:
		return nil
	case now.Load != nil:
		return now.CheckLoaded()
	case now.Writer != nil:
		return api.Errorf(api.Conflict, "volume %q is being written by %v, so its image would be a mix of moments\n"+advice, name, writerOf(s, now))
	case now.Generation != src.volume.Generation:
		return api.Errorf(api.Conflict, "volume %q was written meanwhile, so its image would be a mix of moments\n"+advice, name)
	}
	return nil
}

func (a *Admin) ranges(ctx context.Context, src source) iter.Seq2[parallel.Range, error] {
	return func(yield func(parallel.Range, error) bool) {
		for r, err := range a.node.Gateway.Ranges(ctx, src.ref, src.since) {
			if !yield(parallel.Range(r), err) {
				return
			}
		}
	}
}
