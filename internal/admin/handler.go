package admin

import (
	"context"
	"errors"
	"net/http"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/apiserver"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/health"
)

// Host is a node, which may not be a member of a cluster yet.
type Host interface {
	Name() string
	// Init founds a cluster, and Join joins the one that made the token.
	Init(ctx context.Context) error
	Join(ctx context.Context, token string) error
	// Admin returns nil until the node is a member.
	Admin() *Admin
}

// Handler serves the whole admin API.
func Handler(host Host) http.Handler {
	r := router{apiserver.NewMux(), host}
	apiserver.Handle(r.mux, api.GetStatus, r.status)
	apiserver.Handle(r.mux, api.InitCluster, r.init)
	apiserver.Handle(r.mux, api.JoinCluster, r.join)

	route(r, api.Scrub, noRequest((*Admin).Scrub))
	route(r, api.GetTraffic, noRequest((*Admin).Traffic))
	feed(r, api.Bench, (*Admin).Bench)
	route(r, api.CreateToken, (*Admin).Token)
	route(r, api.GetSettings, noRequest((*Admin).Settings))
	route(r, api.ChangeSettings, (*Admin).Set)
	route(r, api.RecoverCluster, noRequest((*Admin).Recover))

	route(r, api.ListNodes, noRequest((*Admin).Nodes))
	route(r, api.ListDisks, noRequest((*Admin).Disks))
	route(r, api.SetMode, noAnswer((*Admin).SetMode))
	route(r, api.CheckStop, (*Admin).CheckStop)
	route(r, api.GetDrain, (*Admin).Drain)
	route(r, api.Remove, noAnswer((*Admin).Remove))
	route(r, api.GetNBDURIs, noRequest((*Admin).NBDURIs))

	route(r, api.CreateVolume, (*Admin).CreateVolume)
	route(r, api.ListVolumes, noRequest((*Admin).Volumes))
	route(r, api.GetVolume, (*Admin).Volume)
	route(r, api.RenameVolume, (*Admin).RenameVolume)
	route(r, api.ResizeVolume, (*Admin).ResizeVolume)
	route(r, api.DeleteVolume, noAnswer((*Admin).DeleteVolume))
	route(r, api.ReleaseVolume, (*Admin).ReleaseVolume)
	route(r, api.LimitVolume, (*Admin).LimitVolume)
	route(r, api.ReconnectVolume, noAnswer((*Admin).Reconnect))
	route(r, api.ForgetDisk, noAnswer((*Admin).ForgetDisk))
	route(r, api.ListAllVolumes, noRequest((*Admin).AllVolumes))
	route(r, api.CloneVolume, (*Admin).Clone)
	feed(r, api.FlattenVolume, (*Admin).Flatten)

	route(r, api.CreateSnapshots, (*Admin).CreateSnapshots)
	route(r, api.ListSnapshots, (*Admin).Snapshots)
	route(r, api.DeleteSnapshot, noAnswer((*Admin).DeleteSnapshot))
	route(r, api.RollBack, noAnswer((*Admin).RollBack))
	feed(r, api.DiffSnapshots, (*Admin).Diff)
	r.transfers()

	route(r, api.IssueClient, (*Admin).IssueClient)
	route(r, api.ListClients, noRequest((*Admin).Clients))
	route(r, api.RevokeClient, noAnswer((*Admin).RevokeClient))
	return r.mux
}

type router struct {
	mux  *http.ServeMux
	host Host
}

func (r router) status(ctx context.Context, _ api.None) (api.Status, error) {
	if a := r.host.Admin(); a != nil {
		status := a.Status(ctx)
		status.Node = r.host.Name() // The catalog may not have been read yet.
		return status, nil
	}
	return health.Outsider(r.host.Name()), nil
}

func (r router) init(ctx context.Context, _ api.None) (api.None, error) {
	return api.None{}, classify(r.host.Init(ctx))
}

func (r router) join(ctx context.Context, q api.JoinRequest) (api.None, error) {
	return api.None{}, classify(r.host.Join(ctx, q.Token))
}

// method is a method of Admin that serves a route.
type method[Q, R any] = func(*Admin, context.Context, Q) (R, error)

// route serves a route that only a member can.
func route[Q, R any](r router, route api.Route[Q, R], serve method[Q, R]) {
	apiserver.Handle(r.mux, route, func(ctx context.Context, q Q) (answer R, err error) {
		a := r.host.Admin()
		if a == nil {
			return answer, health.NotMember(r.host.Name())
		}
		answer, err = serve(a, ctx, q)
		return answer, classify(err)
	})
}

// feed is route for a feed.
func feed[Q, Item, R any](r router, feed api.Feed[Q, Item, R], serve func(*Admin, context.Context, Q, func(Item)) (R, error)) {
	apiserver.HandleFeed(r.mux, feed, func(ctx context.Context, q Q, send func(Item)) (answer R, err error) {
		a := r.host.Admin()
		if a == nil {
			return answer, health.NotMember(r.host.Name())
		}
		answer, err = serve(a, ctx, q, send)
		return answer, classify(err)
	})
}

func noRequest[R any](serve func(*Admin, context.Context) (R, error)) method[api.None, R] {
	return func(a *Admin, ctx context.Context, _ api.None) (R, error) { return serve(a, ctx) }
}

func noAnswer[Q any](serve func(*Admin, context.Context, Q) error) method[Q, api.None] {
	return func(a *Admin, ctx context.Context, q Q) (api.None, error) { return api.None{}, serve(a, ctx, q) }
}

// classify gives a refusal of the catalog its cause in the API.
func classify(err error) error {
	var refusal *catalog.Refusal
	if !errors.As(err, &refusal) {
		return err
	}
	cause := api.Conflict
	switch refusal.Cause {
	case catalog.Invalid:
		cause = api.Invalid
	case catalog.NotFound:
		cause = api.NotFound
	}
	return &api.Error{Cause: cause, Message: err.Error()}
}
