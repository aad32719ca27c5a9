package admin

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/parallel"
	"github.com/kelpie/kelpie/internal/poll"
	"github.com/kelpie/kelpie/internal/replica"
	"github.com/kelpie/kelpie/internal/spelling"
	"github.com/kelpie/kelpie/internal/volume"
	"github.com/kelpie/kelpie/snapshot"
)

// maxSnapshotID bounds what a stream can put in the catalog.
const maxSnapshotID = 128

// LoadVolume makes a volume from a full stream, or applies an incremental one. It
// takes effect only if the stream is whole.
func (a *Admin) LoadVolume(ctx context.Context, q api.Destination, r io.Reader) (api.Volume, error) {
	stream, err := snapshot.NewReader(r)
	if err != nil {
		return api.Volume{}, api.Errorf(api.Invalid, "%v", err)
	}
	header := stream.Header()
	if err := checkHeader(header); err != nil {
		return api.Volume{}, err
	}
	load, err := a.beginLoad(ctx, q, header)
	if err != nil {
		return api.Volume{}, err
	}
	defer load.Abort()
	err = parallel.Write(ctx, stream.Next, func(ctx context.Context, e snapshot.Extent) error {
		if e.Data == nil {
			return load.Zero(ctx, e.Offset, e.Length)
		}
		return load.Write(ctx, e.Data, e.Offset)
	})
	if err == nil {
		err = load.Commit(ctx, stream.Size(), catalogLabel(header.Snapshot))
	}
	if errors.Is(err, replica.ErrNoSpace) {
		err = api.Errorf(api.Conflict, "the cluster has no room for the data\nDelete something or add disks. See: kelpie disk list")
	}
	if err != nil {
		return api.Volume{}, err
	}
	return a.measure(ctx, q.Name)
}

// checkHeader refuses at the start what the catalog would at the end.
func checkHeader(h snapshot.Header) error {
	for _, label := range []*snapshot.Label{h.Snapshot, h.Base} {
		if label == nil {
			continue
		}
		if label.ID == "" || len(label.ID) > maxSnapshotID || catalog.CheckName("snapshot", label.Name) != nil {
			return api.Errorf(api.Invalid, "the stream has a snapshot whose name or id is not valid")
		}
	}
	if h.Size == 0 {
		return nil
	}
	return catalog.CheckSize(h.Size)
}

func (a *Admin) beginLoad(ctx context.Context, q api.Destination, h snapshot.Header) (load *volume.Load, err error) {
	scheme, err := spelling.Parse(q.Scheme)
	if err != nil && (h.Base == nil || spelling.Given(q.Scheme)) {
		return nil, err
	}
	var base catalog.Ref
	err = a.withQuorum(ctx, func(ctx context.Context, s *catalog.State) error {
		if h.Base == nil {
			return checkUnusedName(s, q.Name, h)
		}
		if base, err = findBase(a.awaitUndone(ctx, s, q.Name), q, h); err != nil {
			return err
		}
		return a.awaitUnused(ctx, base.Volume, itself)
	})
	switch {
	case err != nil:
		return nil, err
	case h.Base == nil:
		return a.node.Gateway.BeginImport(ctx, q.Name, scheme)
	default:
		return a.node.Gateway.BeginRestore(ctx, base)
	}
}

// awaitUndone gives a restore whose command was just killed a moment to be undone.
func (a *Admin) awaitUndone(ctx context.Context, s *catalog.State, name string) *catalog.State {
	for giveUp := time.Now().Add(leavePatience); ; s = a.node.Catalog.State() {
		if v, err := s.VolumeNamed(name); err != nil || v.Load == nil || !time.Now().Before(giveUp) || !poll.Sleep(ctx, leaveRecheck) {
			return s
		}
	}
}

func checkUnusedName(s *catalog.State, name string, h snapshot.Header) error {
	switch v, _ := s.VolumeNamed(name); {
	case v == nil:
		return nil
	case h.Snapshot == nil:
		return api.Errorf(api.Conflict, "a volume named %q already exists\nImport under another name, or delete it first.", name)
	default:
		return api.Errorf(api.Conflict, "a volume named %q already exists, and a full stream makes a new one\n"+
			"Receive it under another name, or send only the changes with --from.", name)
	}
}

// findBase returns the snapshot that an incremental stream applies to.
func findBase(s *catalog.State, q api.Destination, h snapshot.Header) (catalog.Ref, error) {
	v, _ := s.VolumeNamed(q.Name)
	if v == nil {
		return catalog.Ref{}, api.Errorf(api.NotFound, "the stream has only the changes since snapshot %q, and there is no volume named %q\n"+
			"Receive a full stream of that snapshot first.", h.Base.Name, q.Name)
	}
	if err := cmp.Or(v.CheckLoaded(), checkNewSnapshot(v, h.Snapshot)); err != nil {
		return catalog.Ref{}, err
	}
	scheme := s.Policies[v.Policy].Scheme
	if asked, err := spelling.Parse(q.Scheme); err == nil && asked != scheme {
		return catalog.Ref{}, api.Errorf(api.Conflict, "volume %q has %v, which an incremental stream cannot change\nLeave out --copies and --ec.", v.Name, scheme)
	}
	if base := snapshotWithID(v, h.Base.ID); base != nil {
		return catalog.Ref{Volume: v.ID, Layer: base.Top()}, nil
	}
	if _, err := v.SnapshotNamed(h.Base.Name); err == nil {
		return catalog.Ref{}, api.Errorf(api.Conflict, "the stream has the changes since a snapshot %q, but %s@%[1]s is another one of that name\n"+
			"Send --from a snapshot that both sides have, or receive a full stream under a new name.", h.Base.Name, v.Name)
	}
	return catalog.Ref{}, api.Errorf(api.NotFound, "the stream has only the changes since snapshot %q, which volume %q does not have\n"+
		"Receive that snapshot first, or send --from one that it has. See: kelpie snapshot list %[2]s", h.Base.Name, v.Name)
}

func checkNewSnapshot(v *catalog.Volume, label *snapshot.Label) error {
	if label == nil {
		return api.Errorf(api.Invalid, "the stream is incremental, and names no snapshot to make")
	}
	if have := snapshotWithID(v, label.ID); have != nil {
		return api.Errorf(api.Conflict, "volume %q has already received snapshot %q\nGo on with the next stream.", v.Name, have.Name)
	}
	if _, err := v.SnapshotNamed(label.Name); err == nil {
		return api.Errorf(api.Conflict, "volume %q already has another snapshot named %q\n"+
			"Delete that first with: kelpie snapshot delete %[1]s@%[2]s", v.Name, label.Name)
	}
	return v.CheckNewSnapshot(label.Name)
}

func snapshotWithID(v *catalog.Volume, id string) *catalog.Snapshot {
	i := slices.IndexFunc(v.Snapshots, func(snap *catalog.Snapshot) bool { return snap.ID == catalog.SnapshotID(id) && !snap.Deleted })
	if i < 0 {
		return nil
	}
	return v.Snapshots[i]
}
