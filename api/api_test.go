package api_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/apiserver"
)

// serve runs a node's end of the API, and returns a client of it.
func serve(t *testing.T, handler http.Handler) api.Client {
	t.Helper()
	client := api.Client{Dir: shortDir(t)}
	listener, err := net.Listen("unix", api.SocketPath(client.Dir))
	if err != nil {
		t.Fatal(err)
	}
	server := &httptest.Server{Listener: listener, Config: &http.Server{Handler: handler}}
	server.Start()
	t.Cleanup(server.Close)
	return client
}

// shortDir leaves room for a socket's name, which t.TempDir may not.
func shortDir(t *testing.T) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "api")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { os.RemoveAll(dir) })
	return dir
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got the error %v, want one with %q", err, text)
	}
}

func TestCallCarriesRequestAndAnswer(t *testing.T) {
	mux := apiserver.NewMux()
	apiserver.Handle(mux, api.CreateVolume, func(_ context.Context, q api.NewVolume) (api.Volume, error) {
		return api.Volume{Name: q.Name, SizeBytes: q.SizeBytes, Scheme: q.Scheme}, nil
	})
	v, err := api.CreateVolume.Call(t.Context(), serve(t, mux), api.NewVolume{Name: "db", SizeBytes: 256<<40 - 512, Scheme: api.Scheme{Copies: 2}})
	if err != nil || v.Name != "db" || v.SizeBytes != 256<<40-512 || v.Copies != 2 {
		t.Errorf("got %+v, %v", v, err)
	}
}

func TestErrorsKeepCauseAndMessage(t *testing.T) {
	mux := apiserver.NewMux()
	apiserver.Handle(mux, api.DeleteVolume, func(_ context.Context, q api.VolumeName) (api.None, error) {
		if api.Cause(q.Name) == api.Failed {
			return api.None{}, errors.New("why: it is so\nRun: this")
		}
		return api.None{}, fmt.Errorf("why: %w", api.Errorf(api.Cause(q.Name), "it is so\nRun: this"))
	})
	client := serve(t, mux)
	for cause, status := range map[api.Cause]int{
		api.Invalid: 400, api.NotFound: 404, api.Conflict: 409, api.Unconfirmed: 428, api.NotMember: 503, api.NoQuorum: 503, api.Failed: 500,
	} {
		_, err := api.DeleteVolume.Call(t.Context(), client, api.VolumeName{Name: string(cause)})
		if !api.Is(err, cause) || err.Error() != "why: it is so\nRun: this" {
			t.Errorf("%s arrived as %#v", cause, err)
		}
		w := httptest.NewRecorder()
		mux.ServeHTTP(w, httptest.NewRequest(http.MethodPost, "/v1/volume/delete", strings.NewReader(`{"name":"`+string(cause)+`"}`)))
		if w.Code != status {
			t.Errorf("%s has the status %d, want %d", cause, w.Code, status)
		}
	}
}

func TestBadRequestsDoNothing(t *testing.T) {
	mux := apiserver.NewMux()
	apiserver.Handle(mux, api.DeleteVolume, func(_ context.Context, q api.VolumeName) (api.None, error) {
		t.Errorf("a bad request deleted %.20q", q.Name)
		return api.None{}, nil
	})
	for _, c := range []struct{ method, path, body, want string }{
		{"POST", "/v1/volume/delete", `{"name":`, "cannot read"},
		{"POST", "/v1/volume/delete", `{"name":"a","dry_run":true}`, "dry_run"},
		{"POST", "/v1/volume/delete", `{"name":"a"}{}`, "more follows"},
		{"POST", "/v1/volume/delete", `{"name":"` + strings.Repeat("a", 64<<10) + `"}`, "too large"},
		{"GET", "/v1/volume/delete", `{"name":"a"}`, "Send it with POST"},
		{"POST", "/v2/volume/delete", `{"name":"a"}`, "same release"},
	} {
		w := httptest.NewRecorder()
		mux.ServeHTTP(w, httptest.NewRequest(c.method, c.path, strings.NewReader(c.body)))
		if w.Code/100 != 4 || !strings.Contains(w.Body.String(), c.want) {
			t.Errorf("%s %s %.30s: got %d %s, want %q", c.method, c.path, c.body, w.Code, w.Body, c.want)
		}
	}
}

func TestProfilesAreServed(t *testing.T) {
	w := httptest.NewRecorder()
	apiserver.NewMux().ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/debug/pprof/goroutine?debug=1", nil))
	if !strings.Contains(w.Body.String(), "TestProfilesAreServed") {
		t.Errorf("got %d %s", w.Code, w.Body)
	}
}

func TestWorkEndsWhenTheClientLeaves(t *testing.T) {
	ctx, leave := context.WithCancel(t.Context())
	mux, ended := apiserver.NewMux(), make(chan struct{})
	apiserver.Handle(mux, api.Scrub, func(ctx context.Context, _ api.None) (api.ScrubResult, error) {
		leave()
		<-ctx.Done()
		close(ended)
		return api.ScrubResult{}, nil
	})
	if _, err := api.Scrub.Call(ctx, serve(t, mux), api.None{}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	<-ended
}

func TestFrozenNodeIsGivenUp(t *testing.T) {
	mux, route := apiserver.NewMux(), api.HastyRoute
	apiserver.Handle(mux, route, func(ctx context.Context, _ api.None) (api.None, error) {
		<-ctx.Done()
		return api.None{}, nil
	})
	_, err := route.Call(t.Context(), serve(t, mux), api.None{})
	wantError(t, err, "gave no answer")
}

func TestNodeThatDiesLeavesTheOutcomeOpen(t *testing.T) {
	client := serve(t, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		panic(http.ErrAbortHandler)
	}))
	_, err := api.DeleteVolume.Call(t.Context(), client, api.VolumeName{Name: "db"})
	wantError(t, err, "may or may not")
}

func TestEachFailureToConnectHasItsMessage(t *testing.T) {
	empty, stale := shortDir(t), shortDir(t)
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: api.SocketPath(stale)})
	if err != nil {
		t.Fatal(err)
	}
	listener.SetUnlinkOnClose(false)
	listener.Close()
	for dir, want := range map[string]string{
		empty: "no node is running at " + empty, stale: "no node is running at " + stale,
		empty + "/absent": "no node is running", empty + strings.Repeat("/long", 30): "shorter --dir",
	} {
		_, err := api.GetStatus.Call(t.Context(), api.Client{Dir: dir}, api.None{})
		wantError(t, err, want)
	}
	// Root, whom tests may run as, is never refused.
	wantError(t, api.Explain(api.Client{Dir: empty}, os.NewSyscallError("connect", syscall.EACCES)), "no permission")
}

func TestPatienceRunsOut(t *testing.T) {
	dir := shortDir(t)
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		_, err := api.GetStatus.Call(t.Context(), api.Client{Dir: dir, Patience: 5 * time.Second}, api.None{})
		if !api.Is(err, api.NoNode) || time.Since(start) != 5*time.Second {
			t.Errorf("got %v after %v", err, time.Since(start))
		}
	})
}

func TestAwaitRest(t *testing.T) {
	statuses := []api.Status{{Health: api.Degraded}, {Health: api.OK, Pending: []string{"moving"}}, {Health: api.OK}}
	var asked atomic.Int32
	mux := apiserver.NewMux()
	apiserver.Handle(mux, api.GetStatus, func(context.Context, api.None) (api.Status, error) { return statuses[asked.Add(1)-1], nil })
	client := serve(t, mux)
	if last, err := client.AwaitRest(t.Context(), 0, func(api.Status) {}); !errors.Is(err, api.ErrNotAtRest) || last.Health != api.Degraded {
		t.Errorf("with no time: got %+v, %v", last, err)
	}
	if last, err := client.AwaitRest(t.Context(), time.Minute, func(api.Status) {}); err != nil || asked.Load() != 3 {
		t.Errorf("got %+v, %v after %d calls", last, err, asked.Load())
	}
}

func TestAwaitRestOutlastsARestart(t *testing.T) {
	mux := apiserver.NewMux()
	var asked atomic.Int32
	apiserver.Handle(mux, api.GetStatus, func(context.Context, api.None) (api.Status, error) {
		if asked.Add(1) == 1 {
			panic(http.ErrAbortHandler)
		}
		return api.Status{Health: api.OK}, nil
	})
	if _, err := serve(t, mux).AwaitRest(t.Context(), time.Minute, nil); err != nil {
		t.Error(err)
	}
}
