package hypervisor

import (
	"encoding/binary"
	"slices"
	"testing"
	"time"

	"libvirt.org/go/libvirtxml"
)

func TestResumerAnswersOnlyForItsOwnDisks(t *testing.T) {
	disk := func(target string, e Export) libvirtxml.DomainDisk {
		d, err := Disk(e, target, 0)
		if err != nil {
			t.Fatal(err)
		}
		return *d
	}
	disks := []libvirtxml.DomainDisk{
		disk("vda", Export{Name: "a", Socket: "/own/nbd.sock"}),
		disk("vdb", Export{Name: "b", Socket: "/own/nbd.sock"}),
		disk("vdc", Export{Name: "a", Socket: "/other/nbd.sock"}),
		disk("vdd", Export{Name: "a", Address: "127.0.0.1:10809"}),
		{Target: &libvirtxml.DomainDiskTarget{Dev: "hda"}}, // An empty drive.
	}
	for _, c := range []struct {
		faults  []string
		missing string
		want    bool
	}{
		{[]string{"vda"}, "", true},
		{[]string{"vda", "vdb"}, "", true},
		{nil, "", false},
		{[]string{"vdc"}, "", false},
		{[]string{"vdd"}, "", false},
		{[]string{"vda", "hda"}, "", false},
		{[]string{"vda"}, "a", false},
		{[]string{"vda"}, "b", false},
	} {
		r := Resumer{Socket: "/own/nbd.sock", Serves: func(export string) bool { return export != c.missing }}
		if got := r.answersFor(disks, c.faults); got != c.want {
			t.Errorf("with faults on %v and %q missing: %v", c.faults, c.missing, got)
		}
	}
}

func TestResumesSlowDownWhileTheFaultLasts(t *testing.T) {
	var e episode
	now := time.Now()
	resumesIn := func(span time.Duration) (count int) {
		for end := now.Add(span); now.Before(end); now = now.Add(lookEvery) {
			if e.due(now) {
				count++
			}
		}
		return count
	}
	first := resumesIn(2 * time.Second)
	resumesIn(time.Hour)
	late := resumesIn(10 * maxRest)
	now = now.Add(forgetAfter)
	if again := resumesIn(2 * time.Second); first != 8 || late != 10 || again != first {
		t.Errorf("%d resumes at first, %d after an hour, and %d for a new fault", first, late, again)
	}
}

func TestMendedNamesTakeInTheirCodes(t *testing.T) {
	reply := func(first, second uint32) []byte {
		p := binary.BigEndian.AppendUint32([]byte{0, 0, 0, 2}, first)
		p = binary.BigEndian.AppendUint32(append(p, "vda\x00\x00\x00\x00\x01"...), second)
		return append(p, "vdaa\x00\x00\x00\x02\x00\x00\x00\x02"...)
	}
	got := reply(3, 4)
	if err := mendDiskErrors(got); err != nil || !slices.Equal(got, reply(8, 8)) {
		t.Errorf("%q, %v", got, err)
	}
	for length := range len(got) - word {
		if mendDiskErrors(reply(3, 4)[:length]) == nil {
			t.Errorf("a reply that was cut at %d bytes passed", length)
		}
	}
}
