// Package spelling converts between a scheme as users spell it and as the catalog keeps it.
package spelling

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
)

// Of is the reverse of Parse.
func Of(s catalog.Scheme) api.Scheme {
	if !s.Coded() {
		return api.Scheme{Copies: s.Copies}
	}
	spelled := api.Scheme{EC: fmt.Sprintf("%d+%d", s.K, s.M), Matrix: api.Vandermonde}
	if s.Cauchy {
		spelled.Matrix = api.Cauchy
	}
	return spelled
}

// Given reports whether a request names a scheme at all.
func Given(s api.Scheme) bool { return s != api.Scheme{} }

// Parse refuses a scheme that no cluster can have.
func Parse(s api.Scheme) (scheme catalog.Scheme, err error) {
	switch {
	case s.EC != "" && s.Copies != 0:
		return scheme, api.Errorf(api.Invalid, "a volume has either copies or an erasure code, not both\nLeave out --copies or --ec.")
	case s.EC == "" && s.Matrix != "":
		return scheme, api.Errorf(api.Invalid, "only an erasure code has a matrix\nAdd --ec K+M, or leave out --matrix.")
	case s.Matrix != "" && s.Matrix != api.Vandermonde && s.Matrix != api.Cauchy:
		return scheme, api.Errorf(api.Invalid, "there is no matrix %q\nUse %s or %s.", s.Matrix, api.Vandermonde, api.Cauchy)
	}
	scheme = catalog.Scheme{Copies: s.Copies}
	if s.EC == "" {
		return scheme, scheme.Check()
	}
	data, parity, _ := strings.Cut(s.EC, "+")
	k, errK := strconv.ParseUint(data, 10, 16)
	m, errM := strconv.ParseUint(parity, 10, 16)
	if errK != nil || errM != nil || k+m == 0 {
		return scheme, api.Errorf(api.Invalid, "%q is not an erasure code\nWrite it as K+M, such as 4+2 for 4 shards of data and 2 of parity.", s.EC)
	}
	scheme = catalog.Scheme{K: int(k), M: int(m), Cauchy: s.Matrix == api.Cauchy}
	return scheme, scheme.Check()
}
