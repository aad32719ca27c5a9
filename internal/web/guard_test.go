package web

import (
	"net"
	"net/http"
	"net/http/httptest"
	"testing"
)

func TestLoopbackAnswersToNoPublicName(t *testing.T) {
	served := func(listener net.IP, host string) bool {
		request, answer := httptest.NewRequest(http.MethodGet, "/", nil), httptest.NewRecorder()
		request.Host = host
		keepLocal(&net.TCPAddr{IP: listener}, http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})).ServeHTTP(answer, request)
		return answer.Code == http.StatusOK
	}
	for host, local := range map[string]bool{
		"127.0.0.1:7480": true, "[::1]:7480": true, "localhost:7480": true, "kvm1": true, "kelpie.LOCALHOST": true,
		"site.example:7480": false, "localhost.example": false, "127.0.0.1.example": false,
	} {
		if served(net.IPv6loopback, host) != local || !served(net.IPv6unspecified, host) {
			t.Errorf("%s: want %v on loopback, and true elsewhere", host, local)
		}
	}
}
