// Package invariant lets the data path assert what must always hold. The checks run in
// tests. In a release each costs one branch that is never taken:
//
//	if invariant.Enabled {
//		invariant.Assert(mark < version, "the mark has passed a write in flight")
//	}
package invariant

import "fmt"

// Enabled turns the checks on. The simulator and the store's tests set it before
// anything runs, and nothing else may.
var Enabled bool

// Assert panics unless a condition holds.
func Assert(holds bool, format string, args ...any) {
	if !holds {
		panic("broken invariant: " + fmt.Sprintf(format, args...))
	}
}
