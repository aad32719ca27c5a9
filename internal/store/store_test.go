package store

import (
	"errors"
	"io/fs"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/disk"
	"github.com/kelpie/kelpie/internal/disk/fakedisk"
	"github.com/kelpie/kelpie/internal/ids"
)

func wantText(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got error %v, want one that says %q", err, text)
	}
}

func TestEmptyDirectoryIsNotAnEmptyDisk(t *testing.T) {
	c := Config{FS: fakedisk.New(1).FS(), Dir: "/disk"}
	_, err := ReadLabel(c.FS, c.Dir)
	wantError(t, err, ErrNotFormatted)
	must(t, c.FS.MkdirAll(c.Dir))
	_, err = Open(c)
	wantError(t, err, ErrNotFormatted)
}

func TestDiskIsNotOpenedTwiceOrFormattedAgain(t *testing.T) {
	story(t, Config{}, func(t *testing.T, r *rig) {
		r.write(0, r.data(0, 1))
		wantError(t, r.open(), disk.ErrLocked)
		must(t, r.Close())
		wantError(t, r.Ping(), ErrClosed)
		wantText(t, Format(r.config, Label{Disk: 9}), "already disk")
		must(t, r.open())
		if label, err := ReadLabel(r.config.FS, "/disk"); label != testLabel || r.Label() != testLabel {
			t.Fatalf("the label is %v (error: %v)", label, err)
		}
		r.check()
	})
}

func TestDisksShareAJournalDeviceButNoJournal(t *testing.T) {
	story(t, Config{JournalDir: "/fast"}, func(t *testing.T, r *rig) {
		r.write(0, r.data(0, 1))
		other := r.config
		other.Dir = "/other"
		wantText(t, Format(other, Label{Cluster: 7, Disk: testLabel.Disk}), "another disk")
		must(t, Format(other, Label{Cluster: 1, Disk: 4}))
		r.powerCycle()
		r.check()

		must(t, r.Close())
		ours, theirs := other.journalPath(testLabel.Disk), other.journalPath(4)
		must(t, r.config.FS.Remove(ours))
		wantError(t, r.open(), fs.ErrNotExist)
		must(t, r.config.FS.Rename(theirs, ours))
		wantText(t, r.open(), "another disk")
	})
}

func TestNewerFormatIsRefusedByName(t *testing.T) {
	story(t, Config{}, func(t *testing.T, r *rig) {
		must(t, r.Close())
		label := le.AppendUint32(append(newFrame(nil), magic...), formatVersion+1)
		must(t, disk.WriteFile(r.config.FS, "/disk/label", finishFrame(label, 0)))
		wantError(t, r.open(), ErrNewerFormat)
		wantText(t, r.open(), "format 2")
		wantError(t, Format(r.config, testLabel), ErrNewerFormat)
	})
}

func TestBadArgumentsChangeNothing(t *testing.T) {
	story(t, Config{}, func(t *testing.T, r *rig) {
		good := r.data(8, 2)
		for _, bad := range []Extent{
			{Block: -1, Count: 1}, {Count: 0}, {Block: 1023, Count: 2}, {Block: 1, Count: 1<<63 - 1}, {Block: 9, Count: 1},
			{Count: 1, Kind: Data}, {Count: 1, Kind: Data, Data: good.Data}, {Count: 2, Data: good.Data}, {Count: 1, Kind: 4},
		} {
			wantError(t, r.try(r.change(0, 1, good, bad)), ErrInvalid)
		}
		for _, bad := range []Read{{Block: -1}, {Into: make([]byte, 512)}, {Block: 1023, Into: good.Data}} {
			_, err := r.Read(bad)
			wantError(t, err, ErrInvalid)
		}
		wantError(t, Format(Config{FS: r.config.FS, Dir: "/x", JournalSize: mib}, testLabel), ErrInvalid)
		r.check()
	})
}

func TestUnalignedAndScatteredData(t *testing.T) {
	story(t, Config{}, func(t *testing.T, r *rig) {
		odd := func(e Extent) Extent {
			e.Data = append([]byte{0}, e.Data...)[1:]
			return e
		}
		r.write(0, odd(r.data(10, 60)), r.data(96, 16), r.data(80, 16))
		var singles []Extent
		for block := range ids.BlocksPerObject {
			singles = append(singles, r.data(block, 1))
		}
		r.write(1, singles...)
		r.powerCycle()
		r.check()
		into := odd(r.data(0, 60))
		_, err := r.Read(Read{Key: keyOf(0), Block: 10, Into: into.Data})
		if want := r.want[keyOf(0)].layers[1][10].data; err != nil || !slices.Equal(blockOf(into.Data, 0), want) {
			t.Fatalf("an unaligned read gave other bytes (error: %v)", err)
		}
		r.remove(keyOf(0), keyOf(0), keyOf(7))
		r.checkSpace()
	})
}

func TestSumIsBoundToItsPlaceButNotItsGroup(t *testing.T) {
	data, key := pattern(1, 1), Key{1, 2, 3, 4}
	sum := SumOf(key, 5, data)
	// This is a stored format: the value must never change.
	if sum != 0xa6ad6f9784bfcfc5 || SumOf(Key{1, 9, 3, 4}, 5, data) != sum {
		t.Errorf("the sum is %#x", sum)
	}
	for _, other := range []Sum{SumOf(Key{9, 2, 3, 4}, 5, data), SumOf(Key{1, 2, 9, 4}, 5, data),
		SumOf(Key{1, 2, 3, 9}, 5, data), SumOf(key, 9, data)} {
		if other == sum {
			t.Error("two places have the same sum")
		}
	}
}

func TestTombstoneOutlivesEveryMarkThatIsNotDurable(t *testing.T) {
	story(t, Config{}, func(t *testing.T, r *rig) {
		r.write(0, r.data(0, 1))
		r.write(0, Extent{Count: 1})
		r.write(2, r.data(0, 1))
		settled := r.Stat(keyOf(2)).Version
		r.write(4)
		r.SetMark(1, settled)
		r.SetMark(1, ids.Version{Generation: 1, Seq: 1})
		if got := r.Unsettled(1); r.Mark(1) != settled || !slices.Equal(got, []Key{keyOf(4)}) {
			t.Fatalf("the mark is %v, and unsettled are %v", r.Mark(1), got)
		}
		r.check()
		r.powerCycle()
		r.check()

		r.SetMark(1, settled)
		time.Sleep(5 * tick)
		r.want = r.want.without(keyOf(0))
		r.check()
		r.powerCycle()
		r.check()
		if r.Mark(1) != settled {
			t.Fatalf("the mark is %v", r.Mark(1))
		}

		r.remove(r.Keys(1)...)
		if !slices.Equal(r.Volumes(), []ids.Volume{1}) {
			t.Fatalf("the volumes are %v", r.Volumes())
		}
		r.ForgetMark(1)
		r.restart()
		if len(r.Volumes()) != 0 || r.Usage().Used != 0 {
			t.Fatalf("volumes %v and %+v remain", r.Volumes(), r.Usage())
		}
	})
}

func TestNoWaitReadsOnlyCaches(t *testing.T) {
	story(t, Config{}, func(t *testing.T, r *rig) {
		r.write(0, r.data(0, 17))
		read := Read{Key: keyOf(0), Block: 16, Into: make([]byte, ids.BlockSize), NoWait: true}
		_, err := r.Read(read)
		wantError(t, err, ErrWouldBlock) // The block is in the journal.
		r.restart()
		_, err = r.Read(read)
		wantError(t, err, ErrWouldBlock) // The map is not cached.
		r.check()
		_, err = r.Read(read)
		must(t, err)
		r.disk.Rot(read.Into)
		_, err = r.Read(read)
		wantError(t, err, ErrWouldBlock)
	})
}

func TestLongChainAndRestartReadLittle(t *testing.T) {
	story(t, Config{}, func(t *testing.T, r *rig) {
		r.write(0, r.data(0, 1024))
		for layer := range ids.Layer(200) {
			must(t, r.try(r.change(0, 2+layer, r.data(500, 1))))
		}
		must(t, r.Close())
		before := r.disk.BytesRead()
		must(t, r.open())
		opened := r.disk.BytesRead()
		must(t, r.want[keyOf(0)].compareRead(r.Store, Read{Key: keyOf(0)}, 1))
		if open, read := opened-before, r.disk.BytesRead()-opened; open > maxBatch+512*kib || read > 16*kib {
			t.Fatalf("Open read %d bytes, and one block took %d", open, read)
		}
	})
}

func TestIndexIsCompactedUnaided(t *testing.T) {
	story(t, Config{}, func(t *testing.T, r *rig) {
		const volumes = 40_000 // Their marks fill more than one frame.
		for seq := range uint64(6) {
			for v := range ids.Volume(volumes) {
				r.SetMark(v, ids.Version{Seq: seq + 1})
			}
			must(t, r.Checkpoint())
		}
		r.powerCycle()
		if r.index.size > 3*30*volumes || len(r.Volumes()) != volumes || r.Mark(volumes-1).Seq != 6 {
			t.Fatalf("the index has %d bytes for %d marks", r.index.size, len(r.Volumes()))
		}
	})
}

func TestBlocksRunsAndDamageText(t *testing.T) {
	set := blocksOf(2, 63, 64, 65, 1023)
	var runs [][2]int
	for block, count := range set.Runs() {
		runs = append(runs, [2]int{block, count})
	}
	if !slices.Equal(runs, [][2]int{{2, 1}, {63, 3}, {1023, 1}}) {
		t.Errorf("the runs are %v", runs)
	}
	wantText(t, errors.Join(&DamageError{set}), "5, starting with block 2")
}

// devices puts the journals on one fake device, and all else on another.
type devices struct {
	disk.FS
	journals disk.FS
}

func (d devices) Open(path string, mode disk.Mode) (disk.File, error) {
	if strings.HasPrefix(path, "/fast/") {
		return d.journals.Open(path, mode)
	}
	return d.FS.Open(path, mode)
}

func TestPingProbesTheDataDeviceToo(t *testing.T) {
	data, fast := fakedisk.New(1), fakedisk.New(2)
	must(t, fast.FS().MkdirAll("/fast"))
	c := Config{FS: devices{data.FS(), fast.FS()}, Dir: "/disk", JournalDir: "/fast", JournalSize: MinJournalSize}
	must(t, Format(c, testLabel))
	s, err := Open(c)
	must(t, err)
	defer s.Close()
	data.SetCapacity(0)
	must(t, s.Ping())
	data.Fail(true)
	wantError(t, s.Ping(), syscall.EIO)
}
