package cluster

import (
	"strings"
	"testing"
)

func TestF38DisksInDoubtfulPlaces(t *testing.T) {
	expected := mountPoints(`# <file system> <mount point> <type> <options>
UUID=1 /             ext4 defaults 0 1
UUID=2 none          swap sw       0 0
UUID=3 /srv/my\040ssd/ xfs  nofail   0 2
/opt/a /srv/bound    none bind     0 0
#UUID=4 /srv/old     xfs  defaults 0 2
`)
	// A path is on the root file system, or after "+" on its own, or after "~" on tmpfs.
	at := func(word string) location {
		path := strings.TrimLeft(word, "+~")
		return location{path: path, resolved: path, onRoot: word[0] == '/', inMemory: word[0] == '~'}
	}
	for _, c := range []struct{ dir, disk, other, want string }{
		{"/var/lib/k", "+/mnt/ssd", "", ""},
		{"/var/lib/k", "/var/lib/k/data", "+/mnt/ssd", ""},
		{"/var/lib/k", "/srv/data", "", ""},
		{"/var/lib/k", "/srv/bound/k", "", ""},
		{"/var/lib/k", "/srv/old/k", "", ""},
		{"/var/lib/k", "/mnted", "", ""},
		{"/var/lib/k", "~/run/disk", "", "tmpfs"},
		{"/var/lib/k", "/mnt/sdd1", "", "mistyped"},
		{"/var/lib/k", "/srv/sdd2", "+/srv/ssd1", "unlike the node's other disks"},
		{"/var/lib/k", "/srv/my ssd/k", "", "/srv/my ssd of /etc/fstab is not mounted"},
	} {
		h := hostMounts{dir: at(c.dir), disks: []location{at(c.disk)}, expected: expected}
		if c.other != "" {
			h.disks = append(h.disks, at(c.other))
		}
		if got := h.doubt(h.disks[0]); (got == "") != (c.want == "") || !strings.Contains(got, c.want) {
			t.Errorf("of %s it says %q; want %q", c.disk, got, c.want)
		}
	}
}
