package consensus_test

import (
	"bytes"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/consensus"
	"github.com/kelpie/kelpie/internal/consensus/testcluster"
)

// runOnFiles runs a test in which one node keeps its storage in a real directory.
func runOnFiles(t *testing.T, voters int, test func(c *cluster, n *node, dir string)) {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "catalog")
	testcluster.Run(t, func(c *cluster) {
		c.Open = func(n *node) (*consensus.Storage, error) {
			if n.ID == 1 {
				return consensus.OpenStorage(dir)
			}
			return n.OpenOnDisk()
		}
		grow(c, voters, 0)
		test(c, c.Node(1), dir)
	})
}

// restartWith commits a rate, and restarts a lone node, which must have the same catalog.
func restartWith(c *cluster, n *node, rate int64) {
	c.Helper()
	c.Must(n.Member.Propose(c.Soon(), setRate(rate)))
	want := n.Catalog.State().Epoch
	c.Stop(n.ID)
	c.Start(n.ID)
	awaitSynced(c, n.ID, 100*time.Millisecond)
	if got := n.Catalog.State().Epoch; got != want || rateOn(n) != rate {
		c.Fatalf("it restarted at epoch %d and rate %d, not %d and %d", got, rateOn(n), want, rate)
	}
}

// wantFiles checks the names of the files below dir, and that all is private.
func wantFiles(c *cluster, dir string, want ...string) {
	c.Helper()
	var names []string
	c.Must(filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err != nil {
			return err
		}
		if info.Mode().Perm()&0o077 != 0 {
			c.Errorf("%s has mode %v", path, info.Mode())
		}
		if !info.IsDir() {
			names = append(names, info.Name())
		}
		return nil
	}))
	if !slices.Equal(names, want) {
		c.Errorf("the files are %q, not %q", names, want)
	}
}

func TestCatalogSurvivesOnRealStorage(t *testing.T) {
	for name, files := range map[string][]string{"first format": {"log.db", "meta.json", "state.bin"}, "second format": {"log"}} {
		t.Run(name, func(t *testing.T) {
			runOnFiles(t, 1, func(c *cluster, n *node, dir string) {
				if len(files) == 1 {
					n.Storage.Upgrade()
				}
				restartWith(c, n, 1)
				overflow(c, n)
				restartWith(c, n, 2)
				c.Must(n.Member.Reform(c.Soon(), func(*catalog.State) catalog.Recover { return catalog.Recover{} }))
				restartWith(c, n, 3)
				c.Stop(n.ID)
				wantFiles(c, dir, files...)
			})
		})
	}
}

func TestUpgradeThatIsCutShortLosesNothing(t *testing.T) {
	runOnFiles(t, 1, func(c *cluster, n *node, dir string) {
		overflow(c, n)
		c.Stop(1)
		before := c.TempDir()
		c.Must(os.CopyFS(before, os.DirFS(dir)))

		// The new file is half written.
		c.Must(os.WriteFile(filepath.Join(dir, "log.new"), []byte("kelpie"), 0o600))
		c.Start(1)
		restartWith(c, n, 1)
		n.Storage.Upgrade()
		restartWith(c, n, 2)

		// The old files were not removed.
		c.Stop(1)
		c.Must(os.CopyFS(dir, os.DirFS(before)))
		c.Start(1)
		awaitSynced(c, 1, time.Second)
		if rateOn(n) != 2 {
			c.Errorf("the rate is %d", rateOn(n))
		}
		wantFiles(c, dir, "log")
	})
}

// spoilers are the ways in which a file is found damaged.
var spoilers = map[string]func(data []byte) []byte{
	"emptied":         func([]byte) []byte { return nil },
	"cut after 9 KiB": func(data []byte) []byte { return data[:min(9<<10, len(data)/2)] },
	"zeroed":          func(data []byte) []byte { return make([]byte, len(data)) },
	"zeroed after 8 KiB": func(data []byte) []byte {
		clear(data[min(8<<10, len(data)/2):])
		return data
	},
	"with a bit flipped": func(data []byte) []byte {
		data = bytes.ReplaceAll(data, []byte("4242"), []byte("4243"))
		return bytes.ReplaceAll(data, []byte(`"Index":`), []byte(`"Indey":`))
	},
}

func TestF20DamagedFilesAreFetchedAgain(t *testing.T) {
	for _, pattern := range []string{"log.db", "snapshots/*/state.bin", "snapshots/*/meta.json", "log"} {
		for how, spoil := range spoilers {
			t.Run(filepath.Base(pattern)+" "+how, func(t *testing.T) {
				runOnFiles(t, 3, func(c *cluster, n *node, dir string) {
					if pattern == "log" {
						n.Storage.Upgrade()
					}
					c.Must(n.Member.Propose(c.Soon(), setRate(4242)))
					c.Must(n.Member.Compact())
					n.Storage.DropCovered()
					c.Must(n.Member.Propose(c.Soon(), setRate(4242)))
					c.Stop(1)

					paths, err := filepath.Glob(filepath.Join(dir, pattern))
					c.Must(err)
					data, err := os.ReadFile(paths[0])
					c.Must(err)
					c.Must(os.WriteFile(paths[0], spoil(data), 0o600))

					c.Start(1)
					if n.Storage.Rejoining() == "" {
						c.Fatal("the damage went unnoticed")
					}
					c.Await(5*time.Second, "it to rejoin", func() bool { return n.Storage.Rejoining() == "" })
					c.Stop(1)
					c.Kill(2)
					c.Start(1)
					awaitSynced(c, 1, 5*time.Second)
					kept, _ := filepath.Glob(filepath.Join(dir, "*.damaged"))
					if rateOn(n) != 4242 || len(kept) == 0 {
						c.Errorf("the rate is %d, and the files set aside are %q", rateOn(n), kept)
					}
				})
			})
		}
	}
}
