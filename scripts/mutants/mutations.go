package main

// mutation is a bug, and what must find it. No story may help.
type mutation struct {
	name   string
	finder finder
	edits  []edit
}

// edit replaces some text, which must occur in its file exactly once.
type edit struct {
	file     string
	old, new string
}

var mutations = []mutation{
	{"a dropped sync", storms, []edit{{
		"internal/store/journal.go",
		"open(path, disk.Direct|disk.Synced)", "open(path, disk.Direct)",
	}}},
	{"a skipped generation check", storms, []edit{{
		"internal/replica/message.go",
		"return v.Generation == m.Generation", "return true",
	}}},
	{"a promotion without the joining step", storms, []edit{{
		"internal/recovery/catchup.go",
		"c.level(ctx, state, joined, true)", "joined, error(nil)",
	}}},
	{"a skipped settle", storms, []edit{{
		"internal/replica/writer.go",
		"v != nil && v.Settled+1 >= generation", "v != nil",
	}}},
	{"a snapshot without the pause", storms, []edit{{
		"internal/volume/snapshot.go",
		"w.Pause(ctx, q.Pause.Turn) == nil", "ctx.Err() == nil",
	}}},
	{"a collector that lets unsettled writes hide blocks", storms, []edit{{
		"internal/replica/prune.go",
		"err == nil && !settled && layer == v.volume.Top()", "false",
	}}},
	{"undo turned off", storms, []edit{{
		"internal/replica/disk_write.go",
		"c.Undo = store.SaveUndo", "c.Undo = store.DropUndo",
	}}},
	{"F15 in the catalog: a former copy may be discarded at once", search, []edit{discardAtOnce}},
	{"F15: a returning disk erases its former copies", disasters, []edit{discardAtOnce, {
		"internal/replica/collect.go",
		"whole: c.placed && state.Whole(g)", "whole: true",
	}, {
		"internal/replica/collect.go",
		"return offered && epoch == g.Epoch", "return true || offered && epoch == g.Epoch",
	}}},
	{"F16 in the catalog: recover goes on from any home disk", search, recoverFromAnyHome},
	{"F16: recover loses what a running disk holds", disasters, recoverFromAnyHome},
	{"F17: disks serve under a catalog that has gone back in time", disasters, []edit{{
		"internal/replica/admission.go",
		"return !state.Covers(inventory)", "return false && !state.Covers(inventory)",
	}, {
		"internal/node/member.go",
		"Floor: floorOf(m.Stores),", "Floor: floorOf(nil),",
	}}},
	{"F18: a disk that has gone back in time stays in sync", disasters, []edit{{
		"internal/catalog/progress.go",
		"wentBack := c.Behind(p)", "wentBack := false",
	}, {
		"internal/replica/vet.go",
		"doubtful = append(doubtful, id)", "_ = id",
	}}},
	{"F21: a lease does not count the time asleep", storms, []edit{{
		"internal/clock/clock.go",
		"read(unix.CLOCK_BOOTTIME)", "read(unix.CLOCK_MONOTONIC)",
	}}},
	{"F24: one bad block keeps a replacement from joining", disasters, []edit{{
		"internal/replica/pull.go",
		"errors.Is(err, errUnasked)", "errors.Is(err, errUnasked) && false",
	}}},
	{"F31: an errand's claim outlives its node's restart", storms, []edit{{
		"internal/volume/tenure.go",
		"renewable := holds || v.Heir == t.claim", "renewable := v.Heir == t.claim",
	}}},
}

var discardAtOnce = edit{"internal/catalog/former.go", "return s.Whole(g)", "return true"}

var recoverFromAnyHome = []edit{
	{"internal/catalog/recover.go", "slices.Concat(candidates, g.Joining, g.Home)", "slices.Concat(candidates[:0], g.Joining, g.Home)"},
	{"internal/catalog/recover.go", "g.Salvaging = s.Format >= SecondFormat && !g.Coded", ""},
}
