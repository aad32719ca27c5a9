package web

import (
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
)

// contentPolicy lets the page use its own files alone, and never make markup of a string.
const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

// confine keeps every answer out of caches, and from other sites' pages.
func confine(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", contentPolicy)
		w.Header().Set("Cross-Origin-Resource-Policy", "same-origin")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Referrer-Policy", "no-referrer")
		w.Header().Set("Cache-Control", "no-store")
		next.ServeHTTP(w, r)
	})
}

// onlyHosts refuses a request by a name that a stranger could own. A web site could
// otherwise point its name here, and read the answers in an administrator's browser.
func onlyHosts(known []string, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		host := canonical((&url.URL{Host: r.Host}).Hostname())
		if isPublicName(host) && !slices.ContainsFunc(known, func(name string) bool { return canonical(name) == host }) {
			http.Error(w, fmt.Sprintf("this node does not know itself as %q\nUse its IP address, or give that name to --http.", host),
				http.StatusMisdirectedRequest)
			return
		}
		next.ServeHTTP(w, r)
	})
}

func canonical(host string) string { return strings.ToLower(strings.TrimSuffix(host, ".")) }

// privateDomains can never be registered.
var privateDomains = []string{".localhost", ".internal", ".home.arpa"}

func isPublicName(host string) bool {
	if _, err := netip.ParseAddr(host); err == nil || !strings.Contains(host, ".") {
		return false
	}
	return !slices.ContainsFunc(privateDomains, func(domain string) bool { return strings.HasSuffix(host, domain) })
}
