package hypervisor

import (
	"strings"
	"testing"

	"libvirt.org/go/libvirtxml"
)

func element(t *testing.T, e Export, target string, v Version) string {
	t.Helper()
	disk, err := Disk(e, target, v)
	if err != nil {
		t.Fatal(err)
	}
	text, err := disk.Marshal()
	if err != nil {
		t.Fatal(err)
	}
	return text
}

func TestDiskHasOnlyWhatItsLibvirtKnows(t *testing.T) {
	secure := Export{Name: "db", Address: "[2001:db8::1]:10809", TLS: true}
	for _, c := range []struct {
		version             Version
		hostname, reconnect bool
	}{
		{0, false, false}, {4_005_000, false, false}, {8_001_000, false, false}, {8_002_000, true, false},
		{9_001_000, true, false}, {9_002_000, true, true}, {10_000_000, true, true},
	} {
		text := element(t, secure, "vda", c.version)
		for phrase, want := range map[string]bool{
			`tlsHostname="kelpie"`: c.hostname, `<reconnect delay="120">`: c.reconnect,
			`tls="yes"`: true, `name="2001:db8::1" port="10809"`: true, `error_policy="stop" rerror_policy="stop"`: true,
		} {
			if strings.Contains(text, phrase) != want {
				t.Errorf("for libvirt %v, having %s should be %v:\n%s", c.version, phrase, want, text)
			}
		}
	}
	if _, err := Disk(secure, "vda", 4_004_000); err == nil {
		t.Error("libvirt 4.4 was given TLS")
	}
}

func TestSocketPathStaysText(t *testing.T) {
	const socket = `/a "b"/<c>&'d'/nbd.sock`
	var disk libvirtxml.DomainDisk
	if err := disk.Unmarshal(element(t, Export{Name: "db", Socket: socket}, "sdb", 0)); err != nil {
		t.Fatal(err)
	}
	if got := (Door{Socket: socket}).export(disk); got != "db" || disk.Target.Bus != "scsi" {
		t.Errorf("the disk is the export %q, on bus %q", got, disk.Target.Bus)
	}
}

func TestParseVersion(t *testing.T) {
	for text, want := range map[string]Version{
		"9.2": 9_002_000, "9.0.0": 9_000_000, "10.10.1": 10_010_001,
		"": 0, "9": 0, "9.": 0, "0.9": 0, "v9.2": 0, "9.2.0.1": 0, "9.1000": 0,
	} {
		if got, err := ParseVersion(text); got != want || (err == nil) != (want != 0) {
			t.Errorf("%q gave %v, %v", text, got, err)
		}
	}
}

func TestFreeTargetCountsAsLinuxDoes(t *testing.T) {
	taken := []string{"sda"}
	for range 28 {
		taken = append(taken, freeTarget(taken))
	}
	if got := strings.Join(append(taken[1:3:3], taken[26:]...), " "); got != "vda vdb vdz vdaa vdab" {
		t.Error(got)
	}
}
