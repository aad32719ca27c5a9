package replica

import (
	"maps"
	"slices"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// A disk in service takes marks from others, so its marks prove what it holds only if it was
// vetted before. One that enters service with a comparison outstanding therefore saves the marks
// that it was opened with, and starts from those until the comparison has been made.

// marksNote holds those marks. It is empty once vetting is complete.
const marksNote store.Note = "marks"

type savedMarks []markRequest

func (m *savedMarks) fields(c *codec) {
	list(c, (*[]markRequest)(m), func(c *codec, mark *markRequest) { mark.fields(c) })
}

// loadProvenMarks finds the marks up to which the disk is known to have applied every write.
func (d *Disk) loadProvenMarks() {
	d.findings.marks = map[ids.Volume]ids.Version{}
	p, err := d.store.LoadNote(marksNote)
	if err == nil && len(p) == 0 {
		for _, id := range d.store.Volumes() {
			d.findings.marks[id] = d.store.Mark(id)
		}
		return
	}
	d.findings.marksSaved = true
	var saved savedMarks
	if err != nil || decode(p, &saved) != nil {
		return // Without marks the disk proves nothing, which is safe.
	}
	for _, m := range saved {
		d.findings.marks[m.Volume] = m.Mark
	}
}

// keepProvenMarks saves them, or drops the saved ones. A failure must not keep the disk from
// serving, so it is only logged.
func (d *Disk) keepProvenMarks(keep bool) {
	if keep == d.findings.marksSaved {
		return
	}
	var p []byte
	if keep {
		var saved savedMarks
		for _, id := range slices.Sorted(maps.Keys(d.findings.marks)) {
			saved = append(saved, markRequest{id, d.findings.marks[id]})
		}
		p = encode(nil, &saved)
	}
	if err := d.store.SaveNote(marksNote, p); err != nil {
		d.service.log.Debug("cannot save how far a disk has been checked", "disk", d.id, "error", err)
		return
	}
	d.findings.marksSaved = keep
}
