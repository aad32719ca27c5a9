package admin

import (
	"context"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/health"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/replica"
	"github.com/kelpie/kelpie/internal/wire"
)

// Status judges the cluster. It answers without a quorum.
func (a *Admin) Status(ctx context.Context) api.Status {
	survey := a.survey(ctx)
	survey.Hearsay = a.hearsay(ctx, survey)
	survey.Misplaced = a.node.Steward.PlacementPending(survey.State)
	// A silent node is problem enough, and asking it again would only take time.
	if survey.Quorum && len(survey.Reports) == len(survey.State.Nodes) {
		survey.VotersDue = !a.node.Steward.VotersSettled(ctx)
	}
	return survey.Status()
}

// Nodes lists the nodes.
func (a *Admin) Nodes(ctx context.Context) ([]api.Node, error) {
	survey := a.survey(ctx)
	return survey.Nodes(), checkRead(survey.State)
}

// Disks lists the disks.
func (a *Admin) Disks(ctx context.Context) ([]api.Disk, error) {
	survey := a.survey(ctx)
	return survey.Disks(), checkRead(survey.State)
}

func (a *Admin) survey(ctx context.Context) health.Survey {
	s, quorum, reports := pollCurrent[api.None, health.Report](ctx, a, opReport, api.None{})
	return health.Survey{
		Self: a.node.Self, State: s, Quorum: quorum, Reports: reports,
		Leader: a.node.Consensus.Leader(), Voters: a.node.Consensus.Voters(),
	}
}

func (a *Admin) serveReport(context.Context, ids.Node, api.None) (health.Report, error) {
	starting := pending(a.node.Consensus.Synced()) || pending(a.node.Announced)
	progress := a.node.Recovery.Progress()
	report := health.Report{
		Starting: starting, Epoch: a.node.Catalog.State().Epoch, Abstains: a.node.Consensus.Abstains(),
		Disks:     map[ids.Disk]health.DiskReport{},
		BytesLeft: progress.Bytes, BytesPerSecond: progress.Rate,
		Damage: damageOf(a.node.Replicas.Damage()), Troubles: a.stalls(),
	}
	for _, store := range a.node.Replicas.Stores() {
		usage := store.Usage()
		disk := health.DiskReport{Size: usage.Size, Used: usage.Used, Full: usage.Full, Spare: &usage.Spare, Empty: len(store.Groups()) == 0}
		if err := store.Err(); err != nil {
			disk.Fault = err.Error()
		}
		report.Disks[store.Label().Disk] = disk
	}
	for node, path := range a.node.Endpoint.BadPaths() {
		report.BadLinks = append(report.BadLinks, health.BadLink{To: node, Blocked: path == wire.Blocked})
	}
	for _, c := range a.node.Steward.Crawlers() {
		report.Troubles = append(report.Troubles, health.Crawling(a.node.Catalog.State(), c.Disk, c.Write, c.Usual))
	}
	for _, troubles := range a.node.Troubles {
		report.Troubles = append(report.Troubles, troubles()...)
	}
	return report, nil
}

// pending reports whether there is such an event, and it has yet to happen.
func pending(event <-chan struct{}) bool {
	select {
	case <-event:
		return false
	default:
		return event != nil
	}
}

func damageOf(found []replica.Damage) (damage []health.Damage) {
	for _, d := range found {
		damage = append(damage, health.Damage(d))
	}
	return damage
}
