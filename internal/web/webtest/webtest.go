// Package webtest serves the HTTP port of a made-up node.
package webtest

import (
	"context"
	"log/slog"
	"net"
	"testing"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/health"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/recovery"
	"github.com/kelpie/kelpie/internal/web"
)

// Member gives the same answers for ever.
type Member struct {
	Survey  health.Overview
	Volumes []api.Volume
	Parents map[ids.Volume]ids.Volume
}

// Overview returns the Survey.
func (m *Member) Overview(context.Context) health.Overview { return m.Survey }

// AllVolumes returns the Volumes.
func (m *Member) AllVolumes(context.Context) ([]api.Volume, error) { return m.Volumes, nil }

// ParentOf looks in Parents.
func (m *Member) ParentOf(id ids.Volume) ids.Volume { return m.Parents[id] }

// Traffic returns none.
func (*Member) Traffic(context.Context) (api.Traffic, error) { return api.Traffic{}, nil }

// OwnTraffic returns none.
func (*Member) OwnTraffic() api.NodeTraffic { return api.NodeTraffic{} }

// Upkeep returns none.
func (*Member) Upkeep() recovery.Totals { return recovery.Totals{} }

// Serve returns the URL of a port on loopback, which stays until the test ends.
// With a nil member, the node is in no cluster.
func Serve(t *testing.T, m web.Member) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	ended := make(chan error)
	go func() {
		ended <- web.Serve(t.Context(), l, web.Config{Name: "n1", Member: func() web.Member { return m }, Log: slog.New(slog.DiscardHandler)})
	}()
	t.Cleanup(func() {
		if err := <-ended; err != nil {
			t.Error(err)
		}
	})
	return "http://" + l.Addr().String()
}
