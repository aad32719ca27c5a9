package catalog

import (
	"fmt"
	"strings"
	"testing"
)

func TestCreateIsRefused(t *testing.T) {
	r := newRig(t, 2)
	r.create("db", 1)
	for _, c := range []struct {
		name   string
		size   int64
		copies int
		cause  Cause
		words  string
	}{
		{"db", gib, 1, Conflict, "already exists"},
		{"", gib, 1, Invalid, "not a valid volume name"},
		{"-a", gib, 1, Invalid, "not a valid volume name"},
		{"a@b", gib, 1, Invalid, "not a valid volume name"},
		{"a\n", gib, 1, Invalid, "not a valid volume name"},
		{strings.Repeat("a", 129), gib, 1, Invalid, "limit is 128"},
		{"a", 0, 1, Invalid, "positive multiple of 512"},
		{"a", 513, 1, Invalid, "positive multiple of 512"},
		{"a", MaxVolumeSize + SectorSize, 1, Invalid, "limit of 256 TiB"},
		{"a", gib, 0, Invalid, "1 to 5 copies"},
		{"a", gib, 6, Invalid, "1 to 5 copies"},
		{"a", gib, 3, Conflict, "needs 3 zones and the cluster has 2\nAdd nodes, or use --copies 2."},
		{"a", gib, 2, Outdated, "last volume of 2 copies"},
	} {
		r.refuses(CreateVolume{Name: c.name, Size: c.size, Scheme: Scheme{Copies: c.copies}}, c.cause, c.words)
	}
	r.do(CreateVolume{Name: strings.Repeat("a", 128), Size: MaxVolumeSize, Scheme: Scheme{Copies: 1}})
}

func TestVolumesAreLimited(t *testing.T) {
	r := newRig(t, 1)
	origin := r.snapshot(r.create("gold", 1), "v1")
	fleet := cloning(origin)
	for i := range MaxVolumes - 2 {
		fleet.Names = append(fleet.Names, fmt.Sprint("vm", i))
	}
	r.do(fleet)
	r.refuses(cloning(origin, "a", "b"), Conflict, "limit of 100000 volumes")
	r.create("a", 1)
	r.refuses(r.creation("b", 1), Conflict, "limit of 100000 volumes")
	r.refuses(BeginImport{r.creation("b", 1), "importer"}, Conflict, "limit of 100000 volumes")
}

func TestNameIsOnlyALabel(t *testing.T) {
	r := newRig(t, 1)
	old := r.create("db", 1)
	r.do(RenameVolume{old, "old"})
	db := r.create("db", 1)
	r.refuses(RenameVolume{old, "db"}, Conflict, "already exists")
	r.refuses(RenameVolume{old, "a/b"}, Invalid, "not a valid")
	r.do(DeleteVolume{old})
	r.expect("volumes", names(r.State().Volumes()), "[db]")
	r.refuses(DeleteVolume{old}, NotFound, "deleted")
	r.do(DeleteVolume{db})
	r.expect("policies", len(r.State().Policies), 0)
	r.expect("the next id", r.create("db", 1), 3)
}

func TestOnlyTheWriterThatTrimmedTheTailShrinks(t *testing.T) {
	r := newRig(t, 1)
	db := r.create("db", 1)
	r.do(ResizeVolume{Volume: db, Size: 2 * gib})
	r.refuses(ResizeVolume{Volume: db, Size: MaxVolumeSize + SectorSize}, Invalid, "256 TiB")
	r.refuses(ResizeVolume{db, gib, 2 * gib, 0}, Outdated, "changed meanwhile")
	r.claim(db, client("a"))
	r.refuses(ResizeVolume{db, gib, 2 * gib, 0}, Outdated, "changed meanwhile")
	r.refuses(ResizeVolume{db, gib, 3 * gib / 2, 1}, Outdated, "changed meanwhile")
	r.refuses(ResizeVolume{db, 0, 2 * gib, 1}, Invalid, "positive")
	r.do(ResizeVolume{db, gib, 2 * gib, 1})
	r.expect("size", r.volume(db).Size, gib)
}
