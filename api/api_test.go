package api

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
)

// serve runs a node's end of the API, and returns a client of it.
func serve(t *testing.T, handler http.Handler) Client {
	t.Helper()
	client := Client{Dir: shortDir(t)}
	listener, err := net.Listen("unix", SocketPath(client.Dir))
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
	mux := NewMux()
	CreateVolume.Handle(mux, func(_ context.Context, q NewVolume) (Volume, error) {
		return Volume{Name: q.Name, SizeBytes: q.SizeBytes, Scheme: q.Scheme}, nil
	})
	v, err := CreateVolume.Call(t.Context(), serve(t, mux), NewVolume{Name: "db", SizeBytes: 256<<40 - 512, Scheme: Scheme{Copies: 2}})
	if err != nil || v.Name != "db" || v.SizeBytes != 256<<40-512 || v.Copies != 2 {
		t.Errorf("got %+v, %v", v, err)
	}
}

func TestErrorsKeepCauseAndMessage(t *testing.T) {
	mux := NewMux()
	DeleteVolume.Handle(mux, func(_ context.Context, q VolumeName) (None, error) {
		if Cause(q.Name) == Failed {
			return None{}, errors.New("why: it is so\nRun: this")
		}
		return None{}, fmt.Errorf("why: %w", Errorf(Cause(q.Name), "it is so\nRun: this"))
	})
	client := serve(t, mux)
	for cause, status := range map[Cause]int{
		Invalid: 400, NotFound: 404, Conflict: 409, Unconfirmed: 428, NotMember: 503, NoQuorum: 503, Failed: 500,
	} {
		_, err := DeleteVolume.Call(t.Context(), client, VolumeName{string(cause)})
		if !Is(err, cause) || err.Error() != "why: it is so\nRun: this" {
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
	mux := NewMux()
	DeleteVolume.Handle(mux, func(_ context.Context, q VolumeName) (None, error) {
		t.Errorf("a bad request deleted %.20q", q.Name)
		return None{}, nil
	})
	for _, c := range []struct{ method, path, body, want string }{
		{"POST", "/v1/volume/delete", `{"name":`, "cannot read"},
		{"POST", "/v1/volume/delete", `{"name":"a","dry_run":true}`, "dry_run"},
		{"POST", "/v1/volume/delete", `{"name":"a"}{}`, "more follows"},
		{"POST", "/v1/volume/delete", `{"name":"` + strings.Repeat("a", maxRequest) + `"}`, "too large"},
		{"GET", "/v1/volume/delete", `{"name":"a"}`, "does not know"},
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
	NewMux().ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/debug/pprof/goroutine?debug=1", nil))
	if !strings.Contains(w.Body.String(), "TestProfilesAreServed") {
		t.Errorf("got %d %s", w.Code, w.Body)
	}
}

func TestWorkEndsWhenTheClientLeaves(t *testing.T) {
	ctx, leave := context.WithCancel(t.Context())
	mux, ended := NewMux(), make(chan struct{})
	Scrub.Handle(mux, func(ctx context.Context, _ None) (ScrubResult, error) {
		leave()
		<-ctx.Done()
		close(ended)
		return ScrubResult{}, nil
	})
	if _, err := Scrub.Call(ctx, serve(t, mux), None{}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	<-ended
}

func TestFrozenNodeIsGivenUp(t *testing.T) {
	mux, route := NewMux(), post[None, None]("slow", time.Millisecond)
	route.Handle(mux, func(ctx context.Context, _ None) (None, error) {
		<-ctx.Done()
		return None{}, nil
	})
	_, err := route.Call(t.Context(), serve(t, mux), None{})
	wantError(t, err, "gave no answer")
}

func TestNodeThatDiesLeavesTheOutcomeOpen(t *testing.T) {
	client := serve(t, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		panic(http.ErrAbortHandler)
	}))
	_, err := DeleteVolume.Call(t.Context(), client, VolumeName{"db"})
	wantError(t, err, "may or may not")
}

func TestEachFailureToConnectHasItsMessage(t *testing.T) {
	empty, stale := shortDir(t), shortDir(t)
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: SocketPath(stale)})
	if err != nil {
		t.Fatal(err)
	}
	listener.SetUnlinkOnClose(false)
	listener.Close()
	for dir, want := range map[string]string{
		empty: "no node is running at " + empty, stale: "no node is running at " + stale,
		empty + "/absent": "no node is running", empty + strings.Repeat("/long", 30): "shorter --dir",
	} {
		_, err := GetStatus.Call(t.Context(), Client{Dir: dir}, None{})
		wantError(t, err, want)
	}
	// Root, whom tests may run as, is never refused.
	wantError(t, Client{Dir: empty}.explain(os.NewSyscallError("connect", syscall.EACCES)), "no permission")
}

func TestPatienceRunsOut(t *testing.T) {
	dir := shortDir(t)
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		_, err := GetStatus.Call(t.Context(), Client{Dir: dir, Patience: 5 * time.Second}, None{})
		if !Is(err, NoNode) || time.Since(start) != 5*time.Second {
			t.Errorf("got %v after %v", err, time.Since(start))
		}
	})
}

func TestAwaitRest(t *testing.T) {
	statuses := []Status{{Health: Degraded}, {Health: OK, Pending: []string{"moving"}}, {Health: OK}}
	var asked atomic.Int32
	mux := NewMux()
	GetStatus.Handle(mux, func(context.Context, None) (Status, error) { return statuses[asked.Add(1)-1], nil })
	client := serve(t, mux)
	if last, err := client.AwaitRest(t.Context(), 0, func(Status) {}); !errors.Is(err, ErrNotAtRest) || last.Health != Degraded {
		t.Errorf("with no time: got %+v, %v", last, err)
	}
	if last, err := client.AwaitRest(t.Context(), time.Minute, func(Status) {}); err != nil || asked.Load() != 3 {
		t.Errorf("got %+v, %v after %d calls", last, err, asked.Load())
	}
}

func TestAwaitRestOutlastsARestart(t *testing.T) {
	mux := NewMux()
	var asked atomic.Int32
	GetStatus.Handle(mux, func(context.Context, None) (Status, error) {
		if asked.Add(1) == 1 {
			panic(http.ErrAbortHandler)
		}
		return Status{Health: OK}, nil
	})
	if _, err := serve(t, mux).AwaitRest(t.Context(), time.Minute, func(Status) {}); err != nil {
		t.Error(err)
	}
}
