package main

import "testing"

// The mutants themselves are too slow for every run of the tests.
func TestEveryMutationStillApplies(t *testing.T) {
	t.Chdir("../..")
	for _, m := range mutations {
		if _, err := writeOverlay(t.TempDir(), m.edits); err != nil {
			t.Errorf("%s: %v", m.name, err)
		}
	}
}
