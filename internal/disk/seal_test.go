package disk_test

import (
	"encoding/json"
	"slices"
	"testing"

	"github.com/kelpie/kelpie/internal/disk"
	"github.com/kelpie/kelpie/internal/disk/fakedisk"
)

type sealed struct{ Version, Slice int }

func TestSealedFileIsReadRightOrRefused(t *testing.T) {
	const plain = `{"Version":1,"Slice":42}`
	fs, want := fakedisk.New(1).FS(), sealed{1, 42}
	read := func(data []byte) (got sealed, err error) {
		if err := disk.WriteFile(fs, "/copy", data); err != nil {
			t.Fatal(err)
		}
		if data, err = disk.ReadSealed(fs, "/copy"); err == nil {
			err = json.Unmarshal(data, &got)
		}
		return got, err
	}
	if err := disk.WriteSealed(fs, "/file", []byte(plain)); err != nil {
		t.Fatal(err)
	}
	data, _ := disk.ReadFile(fs, "/file")

	for _, sound := range [][]byte{data, []byte(plain)} {
		if got, err := read(sound); got != want {
			t.Errorf("%s was read as %v, %v", sound, got, err)
		}
	}
	for bit := range 8 * len(data) {
		flipped := slices.Clone(data)
		flipped[bit/8] ^= 1 << (bit % 8)
		if got, err := read(flipped); err == nil && got != want {
			t.Errorf("%s was read as %v", flipped, got)
		}
	}
}
