// Package web serves a node's HTTP port: the dashboard, metrics and a health check.
// It asks nobody who they are, so it changes nothing and knows no secret.
package web

import (
	"context"
	"embed"
	"encoding/json"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"
	"golang.org/x/time/rate"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/health"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/metrics"
	"github.com/kelpie/kelpie/internal/recovery"
)

const (
	// maxConnections is how many are served at once. More wait.
	maxConnections = 64
	maxHeader      = 16 << 10
	// requestTime is how long a client has to ask. answerTime, to hear the answer,
	// leaves room for a survey that waits out an election.
	requestTime = 5 * time.Second
	answerTime  = 20 * time.Second
	// A scrape costs more the more volumes are open, and is never shared.
	scrapesAtOnce    = 4
	scrapesPerSecond = 5
	// surveyLife is how long one survey of the cluster serves everyone.
	surveyLife = time.Second
)

//go:embed page
var embedded embed.FS

// Member is all that the port may ask of a node in a cluster.
type Member interface {
	Overview(context.Context) health.Overview
	AllVolumes(context.Context) ([]api.Volume, error)
	ParentOf(ids.Volume) ids.Volume
	Traffic(context.Context) (api.Traffic, error)
	OwnTraffic() api.NodeTraffic
	Upkeep() recovery.Totals
}

// Config describes the node.
type Config struct {
	Name string
	// Member returns nil until the node is in a cluster.
	Member func() Member
	Log    *slog.Logger
}

// Serve answers on l, and returns nil once ctx has ended.
func Serve(ctx context.Context, l net.Listener, c Config) error {
	server := &http.Server{
		Handler:        confine(keepLocal(l.Addr(), newSite(ctx, c).routes())),
		MaxHeaderBytes: maxHeader, ReadTimeout: requestTime, WriteTimeout: answerTime,
		BaseContext: func(net.Listener) context.Context { return ctx },
		ErrorLog:    slog.NewLogLogger(c.Log.Handler(), slog.LevelDebug), // Strangers must not fill the log.
	}
	var serving sync.WaitGroup
	server.ConnState = func(_ net.Conn, state http.ConnState) {
		switch state {
		case http.StateNew:
			serving.Add(1)
		case http.StateClosed:
			serving.Done()
		}
	}
	defer serving.Wait()
	// Dashboards left open would otherwise hold every connection, and shut Prometheus out.
	server.SetKeepAlivesEnabled(false)
	defer context.AfterFunc(ctx, func() { _ = server.Close() })() // It can only complain of the listener.
	if err := server.Serve(netutil.LimitListener(l, maxConnections)); ctx.Err() == nil {
		return err
	}
	return nil
}

// site is what the port serves.
type site struct {
	Config
	// ctx is the server's. Work that is shared must not end with one request.
	ctx    context.Context
	survey *shared[survey]
}

// survey is an overview, and the dashboard's document of it.
type survey struct {
	health.Overview
	document document
}

func newSite(ctx context.Context, c Config) *site {
	s := &site{Config: c, ctx: ctx}
	s.survey = share(func() (survey, time.Duration) {
		o := s.overview()
		return survey{o, encode(describeStatus(o))}, surveyLife
	})
	return s
}

func (s *site) overview() health.Overview {
	m := s.Member()
	if m == nil {
		return health.Overview{Status: health.Outsider(s.Name), Disks: []api.Disk{}, Margins: []health.Margin{}}
	}
	o := m.Overview(s.ctx)
	o.Node = s.Name // The catalog may not have been read yet.
	return o
}

func (s *site) routes() http.Handler {
	page, _ := fs.Sub(embedded, "page") // The name is valid.
	traffic, volumes := share(new(history{site: s}).sample), share(s.listVolumes)
	mux := http.NewServeMux()
	mux.Handle("GET /", http.FileServerFS(page))
	mux.Handle("GET /metrics", s.metrics())
	mux.Handle("GET /data/status", serveDocument(func() document { return s.survey.get().document }))
	mux.Handle("GET /data/traffic", serveDocument(traffic.get))
	mux.Handle("GET /data/volumes", serveDocument(volumes.get))
	mux.HandleFunc("GET /health", s.health)
	return mux
}

// health fails only if guests may be held up. A degraded cluster serves them all,
// so a load balancer must not turn them away.
func (s *site) health(w http.ResponseWriter, _ *http.Request) {
	state := s.survey.get().Health
	w.Header().Set("Content-Type", "application/json")
	if state == api.Unavailable {
		w.WriteHeader(http.StatusServiceUnavailable)
	}
	_ = json.NewEncoder(w).Encode(map[string]api.Health{"health": state}) // It fails only if the client has left.
}

func (s *site) metrics() http.Handler {
	gatherer := metrics.New(func() metrics.Reading {
		r := metrics.Reading{Overview: s.survey.get().Overview}
		if m := s.Member(); m != nil {
			r.Traffic, r.Upkeep = m.OwnTraffic(), m.Upkeep()
		}
		return r
	})
	scrape := promhttp.HandlerFor(gatherer, promhttp.HandlerOpts{MaxRequestsInFlight: scrapesAtOnce, ErrorHandling: promhttp.ContinueOnError})
	pace := rate.NewLimiter(scrapesPerSecond, scrapesPerSecond)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if err := pace.Wait(r.Context()); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		scrape.ServeHTTP(w, r)
	})
}
