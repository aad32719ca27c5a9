package e2e

import (
	"bytes"
	"slices"
	"strconv"
	"syscall"
	"testing"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/test/rig"
)

func (d desk) snapshots(volume string) (labels []string) {
	d.t.Helper()
	for _, s := range rig.JSON[[]api.Snapshot](d.Node, "snapshot", "list", volume) {
		labels = append(labels, s.Name+" "+s.ID+" "+s.Created.UTC().String())
	}
	return labels
}

func TestSendAndReceiveBetweenClusters(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, 3)
	from, to := newDesk(t, c.Nodes[0]), newDesk(t, rig.NewCluster(t, 1).Any())
	disk := guestDisk()
	from.put("raw", disk)
	from.sh("kelpie volume import raw golden; kelpie snapshot create golden@s; kelpie volume clone golden@s a")

	write := func(off int, p []byte) {
		c.Nodes[1].Write("a", int64(off), p)
		copy(disk[off:], p)
	}
	resize := func(size int) {
		from.Run("volume", "resize", "a", strconv.Itoa(size), "--yes")
		disk = append(disk, make([]byte, size)...)[:size:size]
	}
	var states [][]byte
	for i, change := range []func(){
		func() { write(5000, rig.Pattern(4, 100)) },
		func() {},
		func() { write(8*mib-512, rig.Pattern(5, mib)); write(8192, make([]byte, 8192)) },
		func() { qemuIO(t, from.URI("a"), "discard 3M 2M"); clear(disk[3*mib : 5*mib]) },
		func() { resize(20*mib + 512); write(20*mib, rig.Pattern(6, 512)) },
		func() { resize(8*mib + 1024) },
		func() { resize(24 * mib) }, // What was cut off does not come back.
		func() { resize(512); resize(13 * mib); write(12*mib, rig.Pattern(7, 4096)) },
		func() { from.Run("snapshot", "rollback", "a@2", "--yes"); disk = bytes.Clone(states[2]) },
		func() { from.Run("volume", "flatten", "a"); write(0, rig.Pattern(8, 512)) },
	} {
		change()
		name, base := "a@"+strconv.Itoa(i), ""
		if i > 0 {
			base = " --from " + strconv.Itoa(i-1)
		}
		from.Run("snapshot", "create", name)
		from.sh("kelpie snapshot send "+name+base+` | kelpie --dir "$1" snapshot receive a --copies 1`, to.Dir)
		to.holds("a", disk)
		states = append(states, bytes.Clone(disk))
	}
	for i, want := range states {
		to.holds("a@"+strconv.Itoa(i), want)
	}
	if sent, got := from.snapshots("a"), to.snapshots("a"); !slices.Equal(sent, got) {
		t.Fatalf("%q arrived as %q", sent, got)
	}

	// The replica can send in its turn, and from a later snapshot to an earlier one.
	to.sh(`kelpie snapshot send a@6 | kelpie --dir "$1" snapshot receive b --copies 2
		kelpie snapshot send a@4 --from a@6 | kelpie --dir "$1" snapshot receive b`, c.Nodes[2].Dir)
	if from.holds("b", states[4]); from.info("b").Copies != 2 {
		t.Fatalf("b has %d copies", from.info("b").Copies)
	}

	from.sh("kelpie volume create huge 1T; kelpie snapshot create huge@0")
	from.Write("huge", 1<<39, rig.Pattern(9, mib))
	from.sh(`kelpie snapshot create huge@1; kelpie snapshot send huge@1 --from 0 > stream; test $(stat -c %s stream) -lt 1100000
		kelpie snapshot send huge@0 | kelpie snapshot receive copy; kelpie snapshot receive copy < stream`)
	from.Verify("copy@1", 1<<39, rig.Pattern(9, mib))
}

// streams makes the files full, of a@old, and changes, from there to a@new.
func (d desk) streams() (before, after []byte) {
	before, after = guestDisk(), rig.Pattern(1, 16*mib)
	d.put("raw", before)
	d.sh("kelpie volume import raw a --copies 1; kelpie snapshot create a@old; kelpie volume resize a 16M")
	d.Write("a", 0, after)
	d.sh("kelpie snapshot create a@new; kelpie snapshot send a@old > full; kelpie snapshot send a@new --from old > changes")
	return before, after
}

func TestIncrementalStreamNeedsItsBase(t *testing.T) {
	t.Parallel()
	d := newDesk(t, rig.NewCluster(t, 1).Any())
	before, after := d.streams()
	const receive = "kelpie snapshot receive b < changes"

	d.fails(receive, "no volume", "full stream")
	d.fails("kelpie volume import raw b --copies 1; "+receive, `"old"`, "does not have")
	d.fails("kelpie snapshot create b@old; "+receive, "another one of that name")
	d.fails("kelpie snapshot receive b < full", "already exists", "--from")
	d.holds("b", before)

	d.sh("kelpie volume delete b --yes; kelpie snapshot receive b --copies 1 < full")
	d.fails(receive+" --copies 2", "--copies")
	d.fails("kelpie snapshot create b@new; "+receive, "another snapshot named")
	d.Run("snapshot", "delete", "b@new", "--yes")
	reader := d.Open("b")
	d.fails(receive, "in use")
	rig.Check(t, reader.Close())
	d.fails("kelpie volume resize b 13M; "+receive, "has changed")
	d.Run("snapshot", "rollback", "b@old", "--yes")
	d.Write("b", 7*mib, []byte("mine"))
	d.fails(receive, "has changed", "kelpie snapshot rollback b@old")
	d.Verify("b", 7*mib, []byte("mine"))

	d.sh("kelpie snapshot rollback b@old --yes; " + receive)
	d.holds("b", after)
	d.fails(receive, "already received")
}

// S7, for restores: bad input and interruptions change nothing.
func TestFailedRestoreChangesNothing(t *testing.T) {
	t.Parallel()
	d := newDesk(t, rig.NewCluster(t, 1).Any())
	before, after := d.streams()
	d.sh("kelpie snapshot receive b --copies 1 < full")
	unchanged := func() {
		t.Helper()
		wantVolumes(t, d.Node, "[{a 16777216} {b 12582912}]")
		if d.holds("b", before); len(d.snapshots("b")) != 1 {
			t.Fatalf("b has the snapshots %q", d.snapshots("b"))
		}
	}
	for file, volume := range map[string]string{"full": "c", "changes": "b"} {
		stream := d.get(file)
		flipped := bytes.Clone(stream)
		flipped[len(stream)*2/3] ^= 1
		for _, c := range []struct {
			input []byte
			cause string
		}{
			{nil, "empty"}, {before[:mib], "not a snapshot stream"}, {flipped, "damaged"}, {slices.Concat(stream, stream), "damaged"},
			{stream[:30], "cut short"}, {stream[:len(stream)*2/3], "cut short"}, {stream[:len(stream)-1], "cut short"},
		} {
			d.put("bad", c.input)
			d.fails("kelpie snapshot receive "+volume+" --copies 1 < bad", c.cause)
			unchanged()
		}
	}

	most := d.get("changes")[:15*mib]
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGKILL} {
		command := d.stall("snapshot receive b", most)
		d.fails("kelpie snapshot create b@half", "receiving")
		command.Signal(signal)
		if result := command.Wait(); signal != syscall.SIGKILL {
			result.Want(t, 1, "interrupted", "nothing was changed")
		} else {
			rig.Await(t, "the restore to be undone", func() bool { return d.info("b").SizeBytes == int64(len(before)) && d.info("b").Writer == nil })
		}
		unchanged()
	}
	d.sh("kelpie snapshot receive b < changes")
	d.holds("b@new", after)
}

func TestSendFailsIfItsSourceDoes(t *testing.T) {
	t.Parallel()
	d := newDesk(t, rig.NewCluster(t, 1).Any())
	d.Run("volume", "create", "a", "128M", "--copies", "1")
	d.Write("a", 0, rig.Pattern(1, 128*mib))
	d.Run("snapshot", "create", "a@1")
	d.Run("snapshot", "create", "a@2")
	// The pipe holds the sender back until the harm is done.
	send := func(snapshot, harm string) string {
		return "set -o pipefail; kelpie snapshot send a@" + snapshot + " | { dd bs=1 count=1 status=none; " + harm + " > /dev/null; cat; } > stream"
	}
	d.fails(send("1", "kelpie snapshot delete a@1 --yes"), "deleted")
	d.fails("kelpie snapshot receive b --copies 1 < stream", "cut short")
	d.fails("kelpie snapshot send a@2 > /dev/full", "no space")
	d.fails(send("2", "kill -9 "+strconv.Itoa(d.PID())), "broke off")
}
