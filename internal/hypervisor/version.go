package hypervisor

import (
	"fmt"
	"regexp"
	"strconv"
)

// Version is a release of libvirt, in its own notation: 9.2.1 is 9002001. The
// zero Version is unknown, and is given only what every release accepts.
type Version uint64

// The releases that brought what a disk may use.
const (
	tlsVersion         Version = 4_005_000
	tlsHostnameVersion Version = 8_002_000
	ReconnectVersion   Version = 9_002_000
)

var versionPattern = regexp.MustCompile(`^([1-9]\d{0,2})\.(\d{1,3})(?:\.(\d{1,3}))?$`)

// ParseVersion reads "9.2" or "9.2.0".
func ParseVersion(text string) (Version, error) {
	parts := versionPattern.FindStringSubmatch(text)
	if parts == nil {
		return 0, fmt.Errorf("%q is not a version of libvirt\nUse one like 9.2, as virsh --version prints it.", text)
	}
	var v Version
	for _, part := range parts[1:] {
		n, _ := strconv.Atoi(part) // A missing part is 0.
		v = v*1000 + Version(n)
	}
	return v, nil
}

func (v Version) String() string {
	return fmt.Sprintf("%d.%d.%d", uint64(v/1_000_000), uint64(v/1000%1000), uint64(v%1000))
}

// Reconnects reports whether a disk can have QEMU hold its requests while a node restarts.
func (v Version) Reconnects() bool { return v >= ReconnectVersion }
