package main

// mutation is a bug that takes one edit to put in.
type mutation struct {
	name     string
	file     string
	old, new string // old must occur in the file exactly once.
}

var mutations = []mutation{
	{
		"a dropped sync", "internal/store/journal.go",
		"open(path, disk.Direct|disk.Synced)", "open(path, disk.Direct)",
	},
	{
		"a skipped generation check", "internal/replica/message.go",
		"return v.Generation == m.Generation", "return true",
	},
	{
		"a promotion without the joining step", "internal/recovery/catchup.go",
		"c.level(ctx, state, joined, true)", "joined, error(nil)",
	},
	{
		"a skipped settle", "internal/replica/writer.go",
		"v != nil && v.Settled+1 >= generation", "v != nil",
	},
	{
		"a snapshot without the pause", "internal/volume/snapshot.go",
		"w.Pause(ctx, q.Pause.Turn) == nil", "ctx.Err() == nil",
	},
	{
		"a collector that lets unsettled writes hide blocks", "internal/replica/prune.go",
		"err == nil && !settled && layer == v.volume.Top()", "false",
	},
	{
		"undo turned off", "internal/replica/disk_write.go",
		"c.Undo = store.SaveUndo", "c.Undo = store.DropUndo",
	},
}
