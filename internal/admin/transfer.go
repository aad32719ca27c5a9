package admin

import (
	"context"
	"io"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/apiserver"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/health"
	"github.com/kelpie/kelpie/snapshot"
)

// transfers serves the routes that carry a volume's data.
func (r router) transfers() {
	apiserver.HandleDownload(r.mux, api.ReadVolume, func(ctx context.Context, q api.Source, w io.Writer) error {
		a := r.host.Admin()
		if a == nil {
			return health.NotMember(r.host.Name())
		}
		return transferError(ctx, a.ReadVolume(ctx, q, w))
	})
	apiserver.HandleUpload(r.mux, api.LoadVolume, func(ctx context.Context, q api.Destination, stream io.Reader) (api.Volume, error) {
		a := r.host.Admin()
		if a == nil {
			return api.Volume{}, health.NotMember(r.host.Name())
		}
		v, err := a.LoadVolume(ctx, q, stream)
		return v, transferError(ctx, err)
	})
}

// transferError is classify for long work. A client that has left reads nothing, so
// one that reads of an ended context has seen the node stop.
func transferError(ctx context.Context, err error) error {
	if err != nil && ctx.Err() != nil {
		return api.Errorf(api.Failed, "the node broke off the transfer, because it is stopping\nStart again, on this node or another.")
	}
	return classify(err)
}

// streamLabel returns what a stream says of a snapshot, which may be nil.
func streamLabel(snap *catalog.Snapshot) *snapshot.Label {
	if snap == nil {
		return nil
	}
	return &snapshot.Label{Name: snap.Name, ID: string(snap.ID), Created: snap.Created}
}

func catalogLabel(label *snapshot.Label) *catalog.Label {
	if label == nil {
		return nil
	}
	return &catalog.Label{Name: label.Name, ID: catalog.SnapshotID(label.ID), Created: label.Created}
}
