package consensus_test

import (
	"io/fs"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/consensus"
	"github.com/kelpie/kelpie/internal/consensus/testcluster"
)

func TestCatalogSurvivesOnRealStorage(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "catalog")
	testcluster.Run(t, func(c *cluster) {
		c.NewStorage = func() *consensus.Storage {
			s, err := consensus.OpenStorage(dir)
			c.Must(err)
			c.Cleanup(func() { _ = s.Close() })
			return s
		}
		n := c.Add("")
		restart := func(rate int64) {
			c.Must(n.Member.Propose(c.Soon(), setRate(rate)))
			want := n.Catalog.State().Epoch
			c.Stop(1)
			c.Must(n.Storage.Close())
			n.Storage = c.NewStorage()
			if empty, err := n.Storage.Empty(); empty || err != nil {
				c.Fatalf("Empty() = %v, %v", empty, err)
			}
			c.Start(1)
			awaitSynced(c, 1, 100*time.Millisecond)
			if got := n.Catalog.State().Epoch; got != want || rateOn(n) != rate {
				c.Fatalf("it restarted at epoch %d and rate %d, not %d and %d", got, rateOn(n), want, rate)
			}
		}
		restart(1)
		for i := range 21 {
			c.Must(n.Member.Propose(c.Soon(), bulky(i)))
		}
		restart(2)
		c.Must(n.Member.Reform(c.Soon(), func(*catalog.State) catalog.Recover { return catalog.Recover{} }))
		restart(3)
	})

	snapshots := 0
	err := filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err == nil && info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s has mode %v", path, info.Mode())
		}
		if filepath.Base(path) == "state.bin" {
			snapshots++
		}
		return err
	})
	if err != nil || snapshots != 1 {
		t.Errorf("%d snapshots are kept: %v", snapshots, err)
	}
}

func TestStorageOfANewerFormatIsRefused(t *testing.T) {
	dir := t.TempDir()
	s, err := consensus.OpenStorage(dir)
	if err != nil {
		t.Fatal(err)
	}
	if empty, err := s.Empty(); !empty || err != nil {
		t.Errorf("new storage: Empty() = %v, %v", empty, err)
	}
	if err := s.SetFormat(2); err != nil || s.Close() != nil {
		t.Fatal(err)
	}
	if _, err := consensus.OpenStorage(dir); err == nil || !strings.Contains(err.Error(), "format 2") {
		t.Errorf("opening it gave %v", err)
	}
}
