package catalog

import (
	"fmt"
	"slices"
	"testing"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/pki"
)

func granting(name string, volumes ...ids.Volume) AddGrant {
	return AddGrant{Grant{Client: pki.Client{Name: name}, Volumes: volumes}}
}

func TestGrantsAreLimited(t *testing.T) {
	r := newRig(t, 1)
	db := r.create("db", 1)
	r.refuses(granting("vm"), Invalid, "from 1 to 256 volumes")
	r.refuses(granting("vm", slices.Repeat([]ids.Volume{db}, maxGranted+1)...), Invalid, "from 1 to 256 volumes")
	r.refuses(granting("vm", db+1), Outdated, "deleted")

	full := r.State().next() // One command for each would copy the map each time.
	full.Grants = map[string]Grant{}
	for i := range maxGrants - 1 {
		full.Grants[fmt.Sprint(i)] = Grant{}
	}
	r.publish(full)
	r.do(granting("vm", slices.Repeat([]ids.Volume{db}, maxGranted)...))
	r.refuses(granting("more", db), Conflict, "limit of 10000 clients")
}
