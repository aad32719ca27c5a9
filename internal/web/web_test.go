package web_test

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/health"
	"github.com/kelpie/kelpie/internal/web/webtest"
)

func want(t *testing.T, method, url string, status int, says string) {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), method, url, nil)
	if err != nil {
		t.Fatal(err)
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil || response.StatusCode != status || !strings.Contains(string(body), says) {
		t.Errorf("%s %s: want %d and %q, got %s, %v:\n%s", method, url, status, says, response.Status, err, body)
	}
	if policy := response.Header.Get("Content-Security-Policy"); !strings.HasPrefix(policy, "default-src 'none'") {
		t.Errorf("%s has the content policy %q", url, policy)
	}
}

func TestHealthCheckFailsOnlyIfGuestsMayWait(t *testing.T) {
	for state, status := range map[api.Health]int{api.OK: 200, api.Degraded: 200, api.Unavailable: 503} {
		url := webtest.Serve(t, &webtest.Member{Survey: health.Overview{Status: api.Status{Health: state}}})
		want(t, "GET", url+"/health", status, `{"health":"`+string(state)+`"}`)
	}
}

func TestNodeInNoClusterAnswersEveryRoute(t *testing.T) {
	url := webtest.Serve(t, nil)
	want(t, "GET", url+"/", 200, "<title>Kelpie")
	want(t, "GET", url+"/health", 503, "unavailable")
	want(t, "GET", url+"/metrics", 200, "kelpie_member 0")
	want(t, "GET", url+"/data/status", 200, "kelpie cluster init")
	want(t, "GET", url+"/data/traffic", 200, `"points":[]`)
	want(t, "GET", url+"/data/volumes", 200, `"volumes":[]`)
}

func TestPortIsNoWayToTheAdminAPI(t *testing.T) {
	url := webtest.Serve(t, &webtest.Member{})
	want(t, "POST", url+"/v1/volume/delete", 405, "")
	want(t, "GET", url+"/v1/status", 404, "")
	want(t, "GET", url+"/debug/pprof/", 404, "")
}
