package sim

// Option changes the cluster that Run makes.
type Option func(*options)

type options struct {
	seed      uint64
	disks     []int
	diskSize  int64
	groups    int
	cleartext bool
	zones     int
	nodes     int // At the start.
}

func newOptions(with []Option) options {
	o := options{seed: 1, disks: []int{1}, diskSize: GiB, groups: 64}
	for _, option := range with {
		option(&o)
	}
	return o
}

// Seed decides the network's latencies, and what a loss of power keeps.
func Seed(seed uint64) Option { return func(o *options) { o.seed = seed } }

// Disks gives the nodes, in turn, that many disks. The default is one each.
func Disks(counts ...int) Option { return func(o *options) { o.disks = counts } }

// DiskSize sets the size of every disk. The default is 1 GiB.
func DiskSize(bytes int64) Option { return func(o *options) { o.diskSize = bytes } }

// Groups sets how many groups each policy has. The default is 64, which is much
// quicker than the ids.GroupsPerPolicy of a real cluster.
func Groups(count int) Option { return func(o *options) { o.groups = count } }

// TLS says whether the nodes encrypt what they send, as they do by default.
func TLS(on bool) Option { return func(o *options) { o.cleartext = !on } }

// Racks deals the nodes out to that many zones. With 0, the default, each node is a zone.
func Racks(count int) Option { return func(o *options) { o.zones = count } }
