package steward

import (
	"context"
	"maps"
	"sync"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/poll"
	"github.com/kelpie/kelpie/internal/wire"
)

const (
	opPositions wire.Op = 0x0241 + iota
	opInventories
	opBackup
	opRebase
	opCensus
)

// progressEvery is how often the catalog learns how far the disks have come.
const progressEvery = 5 * time.Second

// Records is what a node's disks remember of their past.
type Records interface {
	Positions() map[ids.Disk]catalog.JournalPosition
	Inventories() []catalog.Inventory
	Backup(ids.Disk) (catalog.Backup, error)
	Census(context.Context, ids.Epoch, ids.Volume) map[ids.Disk]catalog.Census
}

// ServeRecords answers the leader's questions about them. Call it before Endpoint.Start.
func ServeRecords(e *wire.Endpoint, r Records) {
	wire.HandleJSON(e, opPositions, func(context.Context, ids.Node, struct{}) (map[ids.Disk]catalog.JournalPosition, error) {
		return r.Positions(), nil
	})
	wire.HandleJSON(e, opInventories, func(context.Context, ids.Node, struct{}) ([]catalog.Inventory, error) {
		return r.Inventories(), nil
	})
	wire.HandleJSON(e, opBackup, func(_ context.Context, _ ids.Node, disk ids.Disk) (catalog.Backup, error) {
		return r.Backup(disk)
	})
	wire.HandleJSON(e, opCensus, func(ctx context.Context, _ ids.Node, q censusRequest) (census, error) {
		return r.Census(ctx, q.Epoch, q.Volume), nil
	})
}

// recordProgress keeps the catalog's record of the disks' journals up to date. An idle cluster
// commits nothing.
func recordProgress(ctx context.Context, l leader) {
	for poll.Sleep(ctx, progressEvery) {
		state := l.Catalog.State()
		if state.Format < catalog.SecondFormat {
			continue
		}
		c := catalog.RecordProgress{Epoch: state.Epoch, Positions: map[ids.Disk]catalog.JournalPosition{}}
		for _, positions := range askAll[map[ids.Disk]catalog.JournalPosition](ctx, l.Endpoint, state, opPositions, struct{}{}, roundLimit) {
			maps.Copy(c.Positions, positions)
		}
		maps.DeleteFunc(c.Positions, func(disk ids.Disk, position catalog.JournalPosition) bool {
			_, member := state.Disks[disk]
			return !member || position <= state.Progress[disk].Position
		})
		if len(c.Positions) == 0 {
			continue
		}
		if err := l.office.Propose(ctx, c); err != nil && ctx.Err() == nil {
			l.Log.Debug("the leader will record the disks' progress later", "error", err)
		}
	}
}

// askAll puts a question to every node at once, and returns the answers that come in time.
func askAll[R, Q any](ctx context.Context, e *wire.Endpoint, state *catalog.State, op wire.Op, question Q, limit time.Duration) map[ids.Node]R {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	var mu sync.Mutex
	var asking sync.WaitGroup
	answers := map[ids.Node]R{}
	for node := range state.Nodes {
		asking.Go(func() {
			answer, err := wire.CallJSON[Q, R](ctx, e, node, op, question)
			mu.Lock()
			defer mu.Unlock()
			if err == nil {
				answers[node] = answer
			}
		})
	}
	asking.Wait()
	return answers
}
