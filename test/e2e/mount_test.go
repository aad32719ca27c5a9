package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/kelpie/kelpie/test/rig"
)

func problemsOf(n *rig.Node) string { return strings.Join(n.Status().Problems, "\n") }

func TestF38AMistypedDiskIsNotAdopted(t *testing.T) {
	t.Parallel()
	n := rig.NewCluster(t, 1).Nodes[0]
	typo := n.Disks[0] + "k"
	n.Disks = []string{typo}
	n.Restart()
	rig.Await(t, "status to name the path", func() bool { return strings.Contains(problemsOf(n), "makes no disk at "+typo) })
	if _, err := os.Stat(typo); err == nil {
		t.Fatal("the mistyped path was made")
	}

	// The operator who means it does as status says.
	marker := filepath.Join(typo, "use-as-disk")
	rig.Contains(t, problemsOf(n), "touch "+marker)
	rig.Check(t, os.Mkdir(typo, 0o700))
	rig.Check(t, os.WriteFile(marker, nil, 0o600))
	n.Restart()
	rig.Await(t, "the new disk", func() bool { return strings.Contains(n.Run("disk", "list"), typo) })
}

func TestF38ADiskThatIsMountedLateNeedsNoRestart(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, 1)
	n, data := c.Nodes[0], rig.Pattern(1, mib)
	n.Run("volume", "create", "a", "64M", "--copies", "1")
	n.Write("a", 0, data)
	n.Stop()
	unmounted := n.Disks[0] + ".away"
	rig.Check(t, os.Rename(n.Disks[0], unmounted))
	n.Start()
	rig.Await(t, "status to miss the disk", func() bool { return strings.Contains(problemsOf(n), "may not be mounted") })

	rig.Check(t, os.Rename(unmounted, n.Disks[0]))
	c.AwaitHealthy()
	n.Verify("a", 0, data)
	n.Write("a", mib, data)
	if used := n.Status().UsedBytes; used < 2*mib {
		t.Fatalf("status counts %d bytes on the disk", used)
	}
}

func TestF38StatusNamesADiskOnTmpfsAndZonesThatDifferInCase(t *testing.T) {
	t.Parallel()
	volatile, err := os.MkdirTemp("/dev/shm", "kelpie")
	rig.Check(t, err)
	t.Cleanup(func() { rig.Check(t, os.RemoveAll(volatile)) })
	c := rig.NewCluster(t, 1, func(n *rig.Node) { n.Flags = []string{"--zone", "rack1"} })
	n := c.Add(func(n *rig.Node) { n.Flags, n.Disks = []string{"--zone", "Rack1"}, []string{volatile} })
	c.AwaitHealthy()
	rig.Contains(t, c.Any().Run("status"), "zones Rack1 (n2) and rack1 (n1) differ only in case")
	rig.Contains(t, c.Any().Run("status"), "disk n2:"+volatile+" is on tmpfs")

	rig.Check(t, os.WriteFile(filepath.Join(volatile, "use-as-disk"), nil, 0o600))
	n.Flags = []string{"--zone", "rack1"}
	n.Restart()
	rig.Await(t, "the warnings to end", func() bool {
		status := c.Any().Status()
		warnings := strings.Join(status.Warnings, "\n")
		return status.AtRest() && !strings.Contains(warnings, volatile) && !strings.Contains(warnings, "zones")
	})
}
