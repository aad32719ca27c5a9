package catalog

import "regexp"

// The limits that keep the catalog small enough for every node to hold.
const (
	MaxVolumeSize = 256 << 40
	MaxVolumes    = 100_000
	MaxSnapshots  = 10_000 // Of one volume.
	MaxCloneDepth = 64
	MaxNodes      = 1000
	MaxCopies     = 5
	MinK          = 2 // Shards of data in a code.
	MaxK          = 16
	MaxM          = 4 // Shards of parity.
	maxNameLength = 128
	maxTokens     = 1024
	maxGrants     = 10_000
	maxGranted    = 256 // Volumes of one client.
	// maxDisplaced is how many fenced clients a volume remembers. Each stands
	// for a VM that lost the volume without closing it, which is rare.
	maxDisplaced = 16
)

// SectorSize is what a volume's size is a multiple of.
const SectorSize = 512

var namePattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]*$`)

// CheckName refuses a name that a volume, snapshot, node, zone or client may not have.
// what is one of those words.
func CheckName(what, name string) error {
	if len(name) > maxNameLength {
		return refuse(Invalid, "the %s name has %d characters, and the limit is %d", what, len(name), maxNameLength)
	}
	if !namePattern.MatchString(name) {
		return refuse(Invalid, "%q is not a valid %s name\n"+
			"Use letters, digits, '.', '_' and '-', and start with a letter or a digit.", name, what)
	}
	return nil
}

// CheckSize refuses a size that a volume may not have.
func CheckSize(size int64) error {
	switch {
	case size > MaxVolumeSize:
		return refuse(Invalid, "the size is over the limit of %d TiB for a volume", MaxVolumeSize>>40)
	case size <= 0 || size%SectorSize != 0:
		return refuse(Invalid, "a volume's size must be a positive multiple of %d bytes, not %d", SectorSize, size)
	}
	return nil
}
