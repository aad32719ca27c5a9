package main

import (
	"testing"

	"github.com/kelpie/kelpie/api"
)

func TestF37MaintenancePrintsTheWarnings(t *testing.T) {
	n := newFakeNode(t)
	answer(n, api.SetMode)
	kelpie(t, "node maintenance n2 on").prints("Maintenance is on", "cannot tell whether it is safe")
	answer(n, api.CheckStop, api.StopCheck{Warnings: []string{"stopping n2 leaves no quorum\nBring back n3."}})
	kelpie(t, "node maintenance n2 on").prints("Maintenance is on", "Warnings:", "stopping n2 leaves no quorum")
}
