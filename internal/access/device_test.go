package access

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/pki"
	"github.com/kelpie/kelpie/nbd"
)

// limited is a device that makes each write wait a second for each byte.
type limited struct{ nbd.Device }

func (limited) Close(bool) error { return nil }

func (limited) Pace(write bool, bytes int64) time.Duration {
	if !write {
		return 0
	}
	return time.Duration(bytes) * time.Second
}

func apply(t *testing.T, c *catalog.Catalog, commands ...catalog.Command) {
	t.Helper()
	for _, command := range commands {
		entry, err := catalog.Encode(command)
		if err != nil {
			t.Fatal(err)
		}
		if result, err := c.Apply(1, entry); err != nil || result.Err() != nil {
			t.Fatal(err, result.Err())
		}
	}
}

func TestConnectionIsCutWhenItsGrantExpires(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, scheme := catalog.New(), catalog.Scheme{Copies: 1}
		apply(t, c, catalog.Init{Cluster: 1, Node: catalog.Node{Name: "n1", Zone: "n1"}},
			catalog.Announce{Node: 1, Name: "n1", Zone: "n1", Disks: []catalog.Disk{{ID: 1, Size: 1 << 30}}})
		create, err := c.State().NewVolume("a", 512, scheme, time.Now())
		if err != nil {
			t.Fatal(err)
		}
		grant := catalog.Grant{Client: pki.Client{Name: "vm"}, Volumes: []ids.Volume{1}, Expires: time.Now().Add(time.Hour)}
		apply(t, c, create, catalog.AddGrant{Grant: grant})

		d, cut := newDevice(limited{}, c, grant), make(chan error)
		defer d.Close(false)
		d.OnRevoke(func(cause error) { cut <- cause })
		time.Sleep(time.Minute)
		apply(t, c, catalog.RenameVolume{Volume: 1, Name: "b"})
		if cause := <-cut; !strings.Contains(cause.Error(), "expired") || !time.Now().Equal(grant.Expires) {
			t.Errorf("at %v it was cut with: %v", time.Now(), cause)
		}
	})
}

func TestClientWithAGrantIsHeldToItsVolumesLimits(t *testing.T) {
	var d nbd.Device = newDevice(limited{}, catalog.New(), catalog.Grant{})
	defer d.Close(true)
	if pacer, ok := d.(nbd.Pacer); !ok || pacer.Pace(true, 7) != 7*time.Second || pacer.Pace(false, 7) != 0 {
		t.Error("the server would not pace it as the volume asks")
	}
}
