package faults

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/test/rig"
)

// Stories in which a node's directory, or a disk, is put back from an old copy.

// backUp copies a directory that no running node uses. restore puts the copy in its place.
func backUp(t *testing.T, dir string) (restore func()) {
	t.Helper()
	backup := dir + ".backup"
	rig.Run(t, "cp", "--archive", dir, backup)
	return func() {
		rig.Check(t, os.RemoveAll(dir))
		rig.Check(t, os.Rename(backup, dir))
	}
}

func TestF17RestoredDirectoriesAreNoticedAndLoseNoData(t *testing.T) {
	t.Parallel()
	for _, nodes := range []int{1, 3} {
		t.Run(fmt.Sprint(nodes, " nodes"), func(t *testing.T) {
			t.Parallel()
			c := rig.NewCluster(t, nodes)
			n, policy := c.Nodes[0], []string{"--copies", fmt.Sprint(nodes)}
			createVolume(n, "a", 1, policy...)
			n.Write("a", 0, rig.Pattern(1, headSize))
			c.KillAll()
			var restores []func()
			for _, n := range c.Nodes {
				restores = append(restores, backUp(t, n.Dir))
			}
			c.StartAll()
			c.AwaitHealthy()

			// The old catalog knows neither of this volume, nor of these writers' generations.
			secret, latest := rig.Pattern(2, headSize), rig.Pattern(3, headSize)
			createVolume(n, "payroll", 1, policy...)
			n.Write("payroll", 0, secret)
			for range 3 {
				n.Write("a", 0, latest)
			}
			c.KillAll()
			for _, restore := range restores {
				restore()
			}
			c.StartAll()
			awaitProblem(t, n, "restore")

			recovery := rig.JSON[api.Recovery](n, "cluster", "recover", "--yes")
			if !recovery.CatalogRestored || len(recovery.Nodes)+len(recovery.Disks) > 0 {
				t.Fatalf("the recovery did %+v", recovery)
			}
			c.AwaitHealthy()
			n.Verify("a", 0, latest)
			payroll := "payroll"
			if len(recovery.Unnamed) > 0 { // The disks' copy of the catalog can be a second old.
				payroll = recovery.Unnamed[0]
			}
			n.Verify(payroll, 0, secret)

			next := rig.Pattern(4, headSize)
			n.Write("a", 0, next)
			createVolume(n, "new", 1, policy...)
			for _, n := range c.Nodes {
				n.Verify("a", 0, next)
				n.Verify("new", 0, make([]byte, headSize))
			}
		})
	}
}

func TestF18OldCopyOfADiskServesNothingStaleAndHarmsNoOther(t *testing.T) {
	t.Parallel()
	const objects = 40
	c := rig.NewCluster(t, 3)
	n1, n2, old := c.Nodes[0], c.Nodes[1], c.Nodes[2]
	createVolume(n1, "a", objects)
	c.KillAll()
	restore := backUp(t, old.Disks[0])
	c.StartAll()
	c.AwaitHealthy()
	rig.Check(t, fill(t, n1, "a", objects).Close())

	c.KillAll()
	restore()
	c.StartAll()
	verifyFilled(old, objects)
	c.AwaitHealthy()
	verifyFilled(old, objects)
	rig.Contains(t, strings.Join(n1.Status().Warnings, "\n"), old.Disks[0]+" lacked writes that it had synced")

	// A neighbour catches up from it, and scrub compares the copies.
	n2.Kill()
	n1.Write("a", mib, rig.Pattern(1, headSize))
	n2.Start()
	c.AwaitHealthy()
	scrub := rig.JSON[api.ScrubResult](n1, "scrub")
	if scrub.Repaired != 0 || scrub.Lost != 0 {
		t.Fatalf("scrub found %+v", scrub)
	}
	for _, n := range c.Nodes {
		verifyFilled(n, objects)
	}
}
