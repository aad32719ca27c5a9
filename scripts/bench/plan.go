package main

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/kelpie/kelpie/internal/units"
)

// The parts of a run.
const suitePart = "suite"

var partNames = []string{suitePart, "cold", "remote", "wrap", "volumes", "nodes", "sizes"}

// workload is a fio job.
type workload struct {
	name   string
	unit   string
	args   string
	timed  bool    // It repeats until its time is up.
	target float64 // The least that Kelpie should do, in times Ceph.
}

const (
	bandwidth = "MiB/s"
	iops      = "IOPS"
)

// suite has the jobs of scripts/suite. A test holds the two together.
var suite = []workload{
	{"fill", bandwidth, "rw=write bs=1M iodepth=8 fsync=64 end_fsync=1", false, 1.9},
	{"seqwrite", bandwidth, "rw=write bs=1M iodepth=8 fsync=64 end_fsync=1", false, 1.9},
	{"seqread", bandwidth, "rw=read bs=1M iodepth=8", true, 2.5},
	{"read1", iops, "rw=randread bs=4k iodepth=1", true, 5},
	{"read16", iops, "rw=randread bs=4k iodepth=16", true, 5},
	{"commit1", iops, "rw=randwrite bs=4k iodepth=1 fsync=1", true, 3.2},
	{"write16", iops, "rw=randwrite bs=4k iodepth=16 fsync=128", true, 10},
	{"clone", iops, "rw=randwrite bs=4k iodepth=16 fsync=128 end_fsync=1 number_ios=512 io_size=2M", false, 60},
}

// blockSizes has a write and a read of each size.
func blockSizes() (jobs []workload) {
	for size := 4 << 10; size <= 16*mib; size *= 8 {
		label := strings.ReplaceAll(strings.TrimSuffix(units.Size(int64(size)), "iB"), " ", "")
		jobs = append(jobs,
			workload{"write-" + label, bandwidth, fmt.Sprintf("rw=randwrite bs=%d iodepth=4 fsync=64 end_fsync=1", size), true, 1},
			workload{"read-" + label, bandwidth, fmt.Sprintf("rw=randread bs=%d iodepth=4", size), true, 1})
	}
	return jobs
}

func workloadNames() (names []string) {
	for _, w := range slices.Concat(suite, blockSizes()) {
		names = append(names, w.name)
	}
	return names
}

// fromSuite returns the suite's jobs of these names, to be no slower than Ceph.
func fromSuite(names ...string) (jobs []workload) {
	for _, w := range suite {
		if w.target = 1; slices.Contains(names, w.name) {
			jobs = append(jobs, w)
		}
	}
	return jobs
}

// scene is some workloads on a new cluster. Its volumes are filled first.
type scene struct {
	title string
	layout
	volumes int
	size    int64 // Of each volume.
	jobs    []workload
	length  time.Duration // Of a timed job.
	// once, if set, ends a timed job early when it has moved so many bytes.
	once int64
	// cold empties the caches before each job.
	cold bool
}

// layout is the shape of a cluster.
type layout struct {
	// nodes hold the data: three copies, or one each if there are fewer.
	nodes int
	// remote sends the clients to a node that holds no copy.
	remote bool
}

func (l layout) copies() int { return min(l.nodes, 3) }

// scenes returns a part's scenes. Those that add to the suite are as short and as
// small as they can be, so that a whole run takes under 20 minutes.
func (o options) scenes(part string) []scene {
	length, three := time.Duration(o.seconds)*time.Second, layout{nodes: 3}
	s := scene{title: part, layout: three, volumes: 1, size: o.size, length: length / 2}
	switch part {
	case suitePart:
		s.jobs, s.length = suite, length
	case "cold": // No block is read twice.
		s.title, s.jobs, s.cold, s.once = "cold caches", fromSuite("seqread", "read1", "read16"), true, o.size
	case "remote":
		s.title, s.jobs, s.remote, s.size = "no local copy", fromSuite("seqread", "read1", "read16"), true, o.size/4
	case "wrap": // The data alone of 1 GiB of writes goes four times round the largest journal.
		s.size, s.once, s.length = 10*o.size, o.size, 8*length
		s.title, s.jobs = units.Size(s.size)+" volume", fromSuite("fill", "write16")
	case "volumes":
		s.title, s.jobs, s.volumes, s.size = "16 volumes", fromSuite("fill", "read16", "commit1", "write16"), 16, o.size/16
	case "sizes":
		s.title, s.jobs, s.size, s.length = "block sizes", blockSizes(), o.size/2, length/3
	case "nodes":
		var each []scene
		s.jobs, s.size, s.length = fromSuite("fill", "read16", "commit1", "write16"), o.size/4, length/3
		for _, s.nodes = range []int{1, 2, 3, 6} {
			s.title = units.Count(s.nodes, "node")
			each = append(each, s)
		}
		return each
	}
	return []scene{s}
}

// turn is one system's run of a scene.
type turn struct {
	scene
	system string
}

// plan returns the turns in order. The systems alternate, so that a machine whose
// speed drifts treats them alike.
func (o options) plan() (turns []turn) {
	for _, part := range o.parts {
		rounds, systems := 1, o.systems
		if part == suitePart {
			if rounds = o.rounds; len(o.beside) > 0 {
				systems = append(slices.Clone(systems), besideName)
			}
		}
		for _, s := range slices.Repeat(o.scenes(part), rounds) {
			s.jobs = slices.DeleteFunc(slices.Clone(s.jobs), func(w workload) bool {
				return len(o.only) > 0 && !slices.Contains(o.only, w.name)
			})
			for _, system := range systems {
				if len(s.jobs) > 0 {
					turns = append(turns, turn{s, system})
				}
			}
		}
	}
	return turns
}

// space is the most that the turn takes of the disk, with journals and a clone.
func (t turn) space() int64 {
	return int64(t.copies()*t.volumes)*t.size*5/4 + int64(t.nodes+2)*1024*mib
}
