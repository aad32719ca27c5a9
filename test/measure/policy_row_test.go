package measure

import (
	"slices"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/spelling"
	"github.com/kelpie/kelpie/test/rig"
)

const (
	policyVolumeSize = 512 * mib
	// policyWindow is how long each rate is measured for.
	policyWindow = 3 * time.Second
)

// policyRow is what was measured of one policy.
type policyRow struct {
	scheme            catalog.Scheme
	nodes, survived   int
	space             float64 // As a multiple of the data.
	healthy, degraded rates
	rebuiltMiB        float64
	rebuild           time.Duration
}

type rates struct {
	write, read             float64 // MiB/s.
	smallWrites, smallReads float64 // Requests a second.
	// These are the processor time of all nodes together.
	busyPerGiB, busyPerSmallWrite time.Duration
}

// trial is a cluster with one volume, "a". Its first node is the gateway.
type trial struct {
	*rig.Cluster
	b *testing.B
}

func measurePolicy(b *testing.B, scheme catalog.Scheme) policyRow {
	row := policyRow{scheme: scheme, nodes: max(policyNodes, scheme.Width())}
	t := trial{rig.NewCluster(b, row.nodes, roomy), b}
	row.space = t.createFull(spelling.Of(scheme))
	t.verify() // This also warms the caches, as they will be when a node is down.
	row.healthy = t.rates()

	victim := t.Nodes[row.nodes-1]
	row.rebuiltMiB = lose(t.Any(), victim)
	rig.Await(b, "the leader to eject "+victim.Name, func() bool { return t.Any().Status().Moving.Groups > 0 })
	row.degraded = t.rates()
	t.refill() // So that what is read back from here on is known.

	// The clock starts before the new node joins, since its rebuild may begin at once.
	began := time.Now()
	t.Any().Run("node", "remove", victim.Name, "--yes")
	t.Add(roomy)
	t.AwaitHealthy()
	row.rebuild = time.Since(began)
	row.survived = t.survive(scheme.Width() - scheme.Needed())
	return row
}

// createFull fills a new volume, and returns what the disks' files grew by for each
// byte of it. Journals are left out: they have their full size from the start.
func (t trial) createFull(scheme api.Scheme) float64 {
	var disks []string
	for _, n := range t.Nodes {
		disks = append(disks, n.Disks...)
	}
	policy := "--ec=" + scheme.EC
	if scheme.EC == "" {
		policy = "--copies=" + strconv.Itoa(scheme.Copies)
	}
	t.Any().Run("volume", "create", "a", strconv.Itoa(policyVolumeSize), policy)
	empty := rig.Allocated(t.b, disks...)
	t.refill()
	for _, n := range t.Nodes {
		n.Stop() // That empties its journal.
	}
	full := rig.Allocated(t.b, disks...)
	t.StartAll()
	t.AwaitHealthy()
	return float64(full-empty) / policyVolumeSize
}

func (t trial) refill() {
	client := t.Any().Open("a")
	fill(t.b, client)
	rig.Check(t.b, client.Close())
}

// verify expects what refill wrote.
func (t trial) verify() {
	want := slices.Repeat(rig.Pattern(1, mib), 32)
	for off := 0; off < policyVolumeSize; off += len(want) {
		t.Any().Verify("a", int64(off), want)
	}
}

func (t trial) rates() (r rates) {
	client := t.Any().Open("a")
	// Taking the volume is not part of any rate.
	rig.Check(t.b, client.Write(t.b.Context(), rig.Pattern(1, mib), 0))
	r.read, r.smallReads = t.inOrder(client.Read), t.atRandom(client.Read)
	cores := t.cores(func() { r.write = t.inOrder(client.Write) })
	r.busyPerGiB = api.Duration(cores / r.write * gib / mib)
	cores = t.cores(func() { r.smallWrites = t.atRandom(client.Write) })
	r.busyPerSmallWrite = api.Duration(cores / r.smallWrites)
	rig.Check(t.b, client.Close())
	return r
}

// inOrder goes round the volume with 8 requests of 1 MiB in flight, and returns MiB/s.
func (t trial) inOrder(do request) float64 {
	var workers errgroup.Group
	var requests atomic.Int64
	began := time.Now()
	for i := range 8 {
		data := rig.Pattern(byte(i), mib)
		workers.Go(func() (err error) {
			for err == nil && time.Since(began) < policyWindow {
				err = do(t.b.Context(), data, (requests.Add(1)-1)*mib%policyVolumeSize)
			}
			return err
		})
	}
	rig.Check(t.b, workers.Wait())
	return float64(requests.Load()) / time.Since(began).Seconds()
}

func (t trial) atRandom(do request) float64 {
	l := startLoad(t.b, do, policyVolumeSize, 16)
	time.Sleep(policyWindow)
	perSecond, _ := l.finish()
	return perSecond
}

// cores returns how many the nodes kept busy during some work.
func (t trial) cores(work func()) float64 {
	busy := func() (total time.Duration) {
		for _, n := range t.running() {
			ran, _ := usage(t.b, n)
			total += ran
		}
		return total
	}
	before, began := busy(), time.Now()
	work()
	return (busy() - before).Seconds() / time.Since(began).Seconds()
}

func (t trial) running() []*rig.Node {
	return slices.DeleteFunc(slices.Clone(t.Nodes), func(n *rig.Node) bool { return !n.Running() })
}

// survive kills some nodes, reads the whole volume back, and returns how many died. Voters
// go last, since three of them would take the catalog's quorum along.
func (t trial) survive(losses int) int {
	nodes, votes := t.running(), map[string]int{}
	for _, n := range t.Any().Status().Nodes {
		if n.Voter {
			votes[n.Name] = 1
		}
	}
	slices.SortFunc(nodes[1:], func(a, b *rig.Node) int { return votes[a.Name] - votes[b.Name] })
	for _, n := range nodes[1 : 1+losses] {
		n.Kill()
	}
	t.verify()
	return len(nodes) - len(t.running())
}
