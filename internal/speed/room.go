package speed

import "github.com/kelpie/kelpie/internal/disk"

// Room is the space of one disk: within its own limit, and on its file system.
type Room struct{ Disk, FileSystem disk.Space }

// Fits returns the size of the largest scratch volume that cannot bring the disk
// near to full, however its copies are placed. The disk may get a copy of all of
// it, and its file system may be that of the disks with the other copies too.
func (r Room) Fits(copies int) int64 {
	return max(0, min(spare(r.Disk), spare(r.FileSystem)/int64(copies))) / Chunk * Chunk
}

// spare leaves guests twice the reserve at which a store calls itself full.
func spare(s disk.Space) int64 { return s.Free - min(max(s.Size/16, 8<<20), 2<<30) }
