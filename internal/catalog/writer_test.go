package catalog

import (
	"fmt"
	"testing"

	"github.com/kelpie/kelpie/internal/ids"
)

func TestVolumeInUseRefusesOthersAndNamesItsWriter(t *testing.T) {
	r := newRig(t, 2)
	db := r.create("db", 1)
	snap, late := r.snapshot(db, "v1"), r.claiming(db, client("b"), 2)
	r.claim(db, client("a"))
	for _, c := range []Command{
		r.claiming(db, client("b"), 1), r.claiming(db, client("a"), 2),
		DeleteVolume{db}, Rollback{snap}, Settle{db, 1}, BeginRestore{snap, 1, "restorer"},
	} {
		r.refuses(c, Conflict, "in use by qemu a on node n1")
	}
	for _, c := range []Command{late, Release{db, 0, Closed}, Settle{db, 0}} {
		r.refuses(c, Outdated, "changed hands")
	}
	r.refuses(r.claiming(db, client("a"), 9), NotFound, "node 9")
}

func TestWriterComesBackThroughItsGatewayOrInPlaceOfADeadOne(t *testing.T) {
	r := newRig(t, 2)
	db := r.create("db", 1)
	r.claim(db, client("a"))
	r.claim(db, client("a"))
	r.do(Eject{Unleased: unleased, Nodes: []ids.Node{1}}, r.claiming(db, client("a"), 2))
	r.expect("generation", r.volume(db).Generation, 3)
}

func TestOnlyACleanCloseNeedsNoSettling(t *testing.T) {
	for ending, want := range map[Ending]string{Closed: "[1 1]", Left: "[2 0]", Lapsed: "[2 0]", Revoked: "[2 0]"} {
		r := newRig(t, 1)
		db := r.create("db", 1)
		r.claim(db, client("a"))
		r.release(db, ending)
		r.expect(string(ending), []ids.Generation{r.volume(db).Generation, r.volume(db).Settled}, want)
		r.settle(db)
		r.expect("unsettled", names(r.State().Unsettled()), "[]")
	}
}

func TestWhoMayWriteAgain(t *testing.T) {
	errand := Client{ID: "flatten", Errand: true}
	type visit struct {
		client Client
		ending Ending
	}
	a, b, tcp := client("a"), client("b"), Client{ID: "10.0.0.1", Shared: true}
	for name, c := range map[string]struct {
		visits []visit
		barred bool
	}{
		"it closed, and another came": {[]visit{{a, Closed}, {b, Closed}}, false},
		"it left, and another came":   {[]visit{{a, Left}, {b, Closed}}, false},
		"it lapsed":                   {[]visit{{a, Lapsed}}, false},
		"it lapsed, and came back":    {[]visit{{a, Lapsed}, {a, Closed}, {b, Closed}}, false},
		"it lapsed, and another came": {[]visit{{a, Lapsed}, {b, Closed}}, true},
		"it was revoked":              {[]visit{{a, Revoked}}, true},
		"its id is shared":            {[]visit{{tcp, Lapsed}, {b, Closed}}, false},
		"only an errand came":         {[]visit{{a, Lapsed}, {errand, Lapsed}}, false},
		"an errand, and then another": {[]visit{{a, Lapsed}, {errand, Lapsed}, {b, Closed}}, true},
	} {
		r := newRig(t, 1)
		db := r.create("db", 1)
		for _, v := range c.visits {
			r.claim(db, v.client)
			r.release(db, v.ending)
		}
		err := r.try(r.claiming(db, c.visits[0].client, 1))
		if c.barred != Refused(err, Invalid) || !c.barred && err != nil {
			t.Errorf("%s: its next claim gave %v", name, err)
		}
	}
}

func TestOnlyTheLatestDisplacedClientsAreRemembered(t *testing.T) {
	r := newRig(t, 1)
	db := r.create("db", 1)
	for i := range maxDisplaced + 1 {
		r.claim(db, client(ClientID(fmt.Sprint(i))))
		r.release(db, Revoked)
	}
	displaced := r.volume(db).Displaced
	r.expect("how many, and the first", []any{len(displaced), displaced[0]}, []int{maxDisplaced, 1})
}
