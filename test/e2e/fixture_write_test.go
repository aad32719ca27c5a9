package e2e

import (
	"bytes"
	"encoding/json"
	"flag"
	"os"
	"path/filepath"
	"testing"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/test/rig"
)

var writeFixture = flag.Bool("write-fixture", false, "replace the fixture of this release's format")

// scribe changes a cluster, and keeps what each export should then hold.
type scribe struct {
	desk
	want map[string][]byte
	seed byte
}

// write stores bytes that differ from block to block, and yet compress well.
func (s *scribe) write(volume string, off, size int) {
	const period = 251
	s.seed++
	data := bytes.Repeat(rig.Pattern(s.seed, period), size/period+1)[:size]
	s.Write(volume, int64(off), data)
	copy(s.want[volume][off:], data)
}

func (s *scribe) snapshot(volume, name string) {
	s.Run("snapshot", "create", volume+"@"+name)
	s.want[volume+"@"+name] = bytes.Clone(s.want[volume])
}

// fill makes layers with every kind of block, in copies and in shards.
func (s *scribe) fill() {
	s.sh("kelpie volume create base 9M; kelpie volume create coded 9M --ec 2+1")
	for _, volume := range []string{"base", "coded"} {
		s.want[volume] = make([]byte, 9*mib)
		s.write(volume, 4*mib-256<<10, 512<<10)
		s.write(volume, 512, 5000)
		s.snapshot(volume, "one")
		s.write(volume, 9*mib-4096, 4096)
		qemuIO(s.t, s.URI(volume), "discard 4M 64k")
		clear(s.want[volume][4*mib:][:64<<10])
		s.snapshot(volume, "two")
	}
	s.sh("kelpie volume clone base@one clone; kelpie volume limit clone --iops 5000")
	s.want["clone"] = bytes.Clone(s.want["base@one"])
	s.write("clone", 4*mib+100, 9000)
}

// compact gives commands until every node has a dump of the catalog.
func (s *scribe) compact(c *rig.Cluster) {
	for _, n := range c.Nodes {
		for {
			log, err := os.ReadFile(filepath.Join(n.Dir, "catalog", "log"))
			rig.Check(s.t, err)
			if bytes.Contains(log, []byte(`"ConfigurationIndex":`)) { // Only a snapshot record has this.
				break
			}
			_, err = api.ChangeSettings.Call(s.t.Context(), api.Client{Dir: s.Dir}, api.SettingsChange{})
			rig.Check(s.t, err)
		}
	}
}

func TestWriteFixture(t *testing.T) {
	if !*writeFixture {
		t.Skip("make fixture runs this")
	}
	home := rig.Dir(t)
	c := rig.NewCluster(t, 3, settledIn(home, rig.NewNetwork(t)))
	s := &scribe{desk: newDesk(t, c.Any()), want: map[string][]byte{}}
	s.fill()
	s.sh(`kelpie snapshot send base@one | gzip -n > "$1"; kelpie snapshot send base@two --from one | gzip -n > "$2"`, fixtureStreams...)
	s.Run("client", "issue", "vm", "--volumes", "clone", "--out", filepath.Join(home, "vm"))
	s.compact(c)

	// A clean stop puts that much in the indexes. The rest is in the logs and journals.
	for _, n := range c.Nodes {
		n.Stop()
	}
	c.StartAll()
	c.AwaitHealthy()
	s.Run("cluster", "set", "rebuild-after", "7m")
	for _, volume := range []string{"base", "coded", "clone"} {
		s.write(volume, 8192, 4096)
	}
	c.KillAll()

	sums := map[string]string{}
	for export, data := range s.want {
		sums[export] = sum(data)
	}
	text, err := json.MarshalIndent(sums, "", "\t")
	rig.Check(t, err)
	s.put(fixtureSums, append(text, '\n'))
	s.sh(`tar -c --sparse --hole-detection=raw --owner=0 --group=0 --numeric-owner --exclude '*.sock' -C "$1" . | gzip -9n > "$2"`,
		home, fixtureCluster)
	rig.Check(t, os.RemoveAll(newestFixture()))
	rig.Check(t, os.CopyFS(newestFixture(), os.DirFS(s.dir)))
}
