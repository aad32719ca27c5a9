package dev

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// addressesIn opens a directory for some nodes, and closes it again.
func addressesIn(t *testing.T, path string, nodes int) []string {
	t.Helper()
	d, err := openDirectory(path, nodes)
	if err != nil {
		t.Fatal(err)
	}
	defer d.close()
	return d.addresses
}

func wantRefusal(t *testing.T, path string, nodes int, text string) {
	t.Helper()
	if _, err := openDirectory(path, nodes); err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want an error with %q", err, text)
	}
}

func TestPortsAreRememberedAndAddedTo(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new")
	first, more, again := addressesIn(t, path, 0), addressesIn(t, path, 5), addressesIn(t, path, 0)
	if len(first) != DefaultNodes || len(more) != 5 || !slices.Equal(first, more[:DefaultNodes]) || !slices.Equal(more, again) {
		t.Errorf("got %v, then %v, then %v", first, more, again)
	}
	wantRefusal(t, path, 4, "has 5 nodes")
}

func TestDirectoryRunsOnce(t *testing.T) {
	d, err := openDirectory(t.TempDir(), 1)
	if err != nil {
		t.Fatal(err)
	}
	defer d.close()
	if err := d.link("n1"); err != nil {
		t.Fatal(err)
	}
	wantRefusal(t, d.path, 1, "in use")
	if target, err := os.Readlink(d.join("admin.sock")); target != "n1/admin.sock" {
		t.Errorf("the refused run left the link as %q, %v", target, err)
	}
}

func TestForeignDirectoriesAreRefused(t *testing.T) {
	for _, c := range []struct{ file, text, want string }{
		{"catalog", "", "a single node"},
		{planFile, `{"Version":2,"Addresses":{}}`, "format 2"},
		{planFile, `{"Vers`, "cannot read"},
	} {
		path := t.TempDir()
		if err := os.WriteFile(filepath.Join(path, c.file), []byte(c.text), 0o644); err != nil {
			t.Fatal(err)
		}
		wantRefusal(t, path, 0, c.want)
	}
}
