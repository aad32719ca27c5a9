package faults

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"

	"github.com/kelpie/kelpie/test/rig"
)

// cloneStamps keeps the numbers of a clone's writes apart from its parent's.
const cloneStamps = 1 << 40

// upgrade is a cluster that began on the last release, with guests that check all that they read.
type upgrade struct {
	*world
	// snapshots has what each snapshot held when it was taken, by NAME@SNAP.
	snapshots   map[string][]byte
	relays      []*relay
	stopReaders func()
}

func TestUpgradeFromTheReleaseUnderLoad(t *testing.T) {
	t.Parallel()
	release, current := rig.Release(t), rig.Binary(t)
	u := startOnRelease(t, release)
	n1, n2, n3 := u.Nodes[0], u.Nodes[1], u.Nodes[2]

	u.install(n1, current)
	u.install(n2, current)
	// Until the last node is upgraded there is a way back, also after a crash.
	u.restart(n1, (*rig.Node).Kill, release)
	u.awaitRest(n1)
	u.install(n1, current)
	u.wantFormat(1)

	u.install(n3, current)
	u.wantFormat(2)
	// Now the release refuses to start, and harms nothing by trying.
	u.restart(n2, func(n *rig.Node) {
		n.Stop()
		n.Program = release
		rig.Try(t, n.Command()...).Want(t, 1, "Upgrade Kelpie")
	}, current)
	u.awaitRest(n2)

	u.stopReaders()
	u.audit()
	u.KillAll()
	u.StartAll()
	u.AwaitHealthy()
	for export, data := range u.snapshots {
		for _, n := range u.Nodes {
			n.Verify(export, 0, data)
		}
	}
	t.Logf("%d snapshots; %v", len(u.snapshots), u.counts)
}

// startOnRelease starts guests on a volume of copies, a coded one, and a clone of each.
func startOnRelease(t *testing.T, release string) *upgrade {
	w := &world{t: t, random: rand.New(rand.NewPCG(1, 0)), counts: &counts{tally: map[string]int{}}}
	w.ctx, w.fail = context.WithCancelCause(t.Context())
	t.Cleanup(func() { // This runs last, when no client can be waiting for a node.
		w.writers.Wait()
		w.readers.Wait()
		if t.Failed() {
			t.Logf("the trace:%s", &w.trace)
		}
	})
	w.Cluster = rig.NewCluster(t, 3, func(n *rig.Node) { n.Program = release })
	u := &upgrade{world: w, snapshots: map[string][]byte{}}

	size := strconv.Itoa(volumeSectors * sectorSize)
	u.Any().Run("volume", "create", "copies", size, "--copies", "3")
	u.Any().Run("volume", "create", "coded", size, "--ec", "2+1")
	// Recovery yields to guests, so ones that took all the processors would make the test slow.
	for _, volume := range []string{"copies", "coded"} {
		u.Any().Run("volume", "limit", volume, "--iops", "60")
	}
	u.startGuest("copies", newLedger(1, volumeSectors), u.Nodes[0])
	u.startGuest("coded", newLedger(2, volumeSectors), u.Nodes[1])
	u.awaitGuests()
	u.startClone(u.guests[0], u.Nodes[2])
	u.startClone(u.guests[1], u.Nodes[0])
	u.awaitGuests()
	u.stopReaders = u.watch()
	return u
}

func (u *upgrade) startGuest(volume string, l *ledger, on *rig.Node) {
	g := &guest{volume: volume, ledger: l, counts: u.counts, moves: make(chan move, 1), random: u.fork()}
	u.guests = append(u.guests, g)
	r := startRelay(u.t, on)
	u.relays = append(u.relays, r)
	u.writers.Go(func() { u.report(g.run(u.ctx, r)) })
}

func (u *upgrade) startClone(parent *guest, on *rig.Node) {
	origin, name := u.snapshot(parent, on), parent.volume+"-clone"
	on.Run("volume", "clone", origin, name)
	l := newLedger(parent.ledger.volume, volumeSectors)
	l.last = cloneStamps
	for sector := range l.sectors {
		found, err := stampOf(u.snapshots[origin][sector*sectorSize:][:sectorSize], l.volume, sector)
		rig.Check(u.t, err)
		l.sectors[sector] = []stamp{found}
	}
	u.startGuest(name, l, on)
}

// snapshot has a node take one of a volume in use, and checks it as it would a read
// of the whole volume. It returns NAME@SNAP.
func (u *upgrade) snapshot(g *guest, on *rig.Node) string {
	export := fmt.Sprintf("%s@s%d", g.volume, len(u.snapshots))
	rig.Check(u.t, g.ledger.check(span{0, volumeSectors}, false, func(p []byte) error {
		on.Run("snapshot", "create", export)
		client := on.Open(export)
		defer client.Close()
		u.snapshots[export] = p
		return client.Read(u.ctx, p, 0)
	}))
	return export
}

// install upgrades a node by the steps in docs/operations.md.
func (u *upgrade) install(n *rig.Node, program string) {
	n.Program = program
	n.Run("node", "maintenance", n.Name, "on")
	u.restart(n, (*rig.Node).Stop, program)
	n.Run("node", "maintenance", n.Name, "off")
	u.awaitRest(n)
}

// restart ends a node, and starts it with a program. The other nodes' guests write
// while it is away, so it has to catch up.
func (u *upgrade) restart(n *rig.Node, end func(*rig.Node), program string) {
	u.trace.note("%s restarts with %s", n.Name, filepath.Base(program))
	end(n)
	elsewhere := u.guests[2]
	if n == u.Nodes[2] {
		elsewhere = u.guests[1]
	}
	before := elsewhere.acked.Load()
	rig.Await(u.t, "writes without "+n.Name, func() bool {
		rig.Check(u.t, context.Cause(u.ctx))
		return elsewhere.acked.Load() > before+10*queueDepth
	})
	n.Program = program
	n.Start()
}

// awaitRest waits for a node to catch up, and has it take a snapshot of the next volume.
// Recovery yields to guests, which on a busy machine makes it take minutes. So if it is
// not done after some seconds of their writes, they are paused for the rest of it.
func (u *upgrade) awaitRest(n *rig.Node) {
	u.awaitGuests()
	if n.Try("cluster", "wait", "--timeout", "4s").Code != 0 {
		u.trace.note("the guests pause")
		u.stopReaders()
		u.signalGuests(syscall.SIGSTOP)
		u.AwaitHealthy()
		u.signalGuests(syscall.SIGCONT)
		u.stopReaders = u.watch()
	}
	u.awaitGuests()
	u.snapshot(u.guests[len(u.snapshots)%len(u.guests)], n)
}

func (u *upgrade) signalGuests(signal syscall.Signal) {
	for _, r := range u.relays {
		r.Signal(signal)
	}
}

// wantFormat waits until each node has noted the cluster's format in its node file.
func (u *upgrade) wantFormat(want int) {
	u.t.Helper()
	for _, n := range u.Nodes {
		rig.Await(u.t, fmt.Sprintf("format %d on %s", want, n.Name), func() bool {
			file, err := os.ReadFile(filepath.Join(n.Dir, "node"))
			rig.Check(u.t, err)
			_, body, _ := bytes.Cut(file, []byte("\n"))
			var record struct{ Format int }
			rig.Check(u.t, json.Unmarshal(body, &record))
			return record.Format == want
		})
	}
}
