package api

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/poll"
)

// These have moved to packages spelling, poll and apiserver, and go with their last callers.

// Spell is the reverse of Parse.
func Spell(s catalog.Scheme) Scheme {
	if !s.Coded() {
		return Scheme{Copies: s.Copies}
	}
	spelled := Scheme{EC: fmt.Sprintf("%d+%d", s.K, s.M), Matrix: Vandermonde}
	if s.Cauchy {
		spelled.Matrix = Cauchy
	}
	return spelled
}

// Given reports whether a request names a scheme at all.
func (s Scheme) Given() bool { return s != Scheme{} }

// Parse refuses a scheme that no cluster can have.
func (s Scheme) Parse() (scheme catalog.Scheme, err error) {
	switch {
	case s.EC != "" && s.Copies != 0:
		return scheme, Errorf(Invalid, "a volume has either copies or an erasure code, not both\nLeave out --copies or --ec.")
	case s.EC == "" && s.Matrix != "":
		return scheme, Errorf(Invalid, "only an erasure code has a matrix\nAdd --ec K+M, or leave out --matrix.")
	case s.Matrix != "" && s.Matrix != Vandermonde && s.Matrix != Cauchy:
		return scheme, Errorf(Invalid, "there is no matrix %q\nUse %s or %s.", s.Matrix, Vandermonde, Cauchy)
	}
	scheme = catalog.Scheme{Copies: s.Copies}
	if s.EC == "" {
		return scheme, scheme.Check()
	}
	data, parity, _ := strings.Cut(s.EC, "+")
	k, errK := strconv.ParseUint(data, 10, 16)
	m, errM := strconv.ParseUint(parity, 10, 16)
	if errK != nil || errM != nil || k+m == 0 {
		return scheme, Errorf(Invalid, "%q is not an erasure code\nWrite it as K+M, such as 4+2 for 4 shards of data and 2 of parity.", s.EC)
	}
	scheme = catalog.Scheme{K: int(k), M: int(m), Cauchy: s.Matrix == Cauchy}
	return scheme, scheme.Check()
}

// Poll is poll.Until.
func Poll(ctx context.Context, ask func() (done bool, err error)) error { return poll.Until(ctx, ask) }

// Handle is apiserver.HandleFeed, for one test.
func (f Feed[Q, Item, R]) Handle(mux *http.ServeMux, serve func(context.Context, Q, func(Item)) (R, error)) {
	mux.HandleFunc(f.String(), func(w http.ResponseWriter, r *http.Request) {
		var q Q
		_ = json.NewDecoder(r.Body).Decode(&q)
		answer, err := serve(r.Context(), q, func(item Item) { _ = json.NewEncoder(w).Encode(feedLine[Item, R]{Item: &item}) })
		line := feedLine[Item, R]{Answer: &answer}
		if err != nil {
			line.Error = &Error{Cause: Failed, Message: err.Error()}
		}
		_ = json.NewEncoder(w).Encode(line)
	})
}
