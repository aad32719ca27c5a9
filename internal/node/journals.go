package node

import (
	"cmp"
	"errors"
	"path/filepath"
	"slices"
	"strings"

	"github.com/kelpie/kelpie/internal/disk"
)

// findJournals tells each bay where its journal is, and returns the directory to
// remember. given is the one that the operator has named for this start, and last
// the one that was remembered. Either may be empty.
//
// A journal holds acknowledged writes. The operator may move one while the node is
// stopped, but the node never makes another, and never chooses between two.
func (p *plan) findJournals(given, last string) (string, error) {
	dir, onDisks := cmp.Or(given, last), 0
	for i := range p.open {
		b := &p.open[i]
		switch found := b.journalsIn(given, last, b.path()); {
		case len(found) == 0:
			b.config.JournalDir = dir // The store will report it missing.
		case len(found) > 1:
			return "", refuse("the disk at %s has its journal, %s, in each of %s\n"+
				"Move away all but the one that was last in use: an older copy lacks writes.", b.path(), b.journal(), strings.Join(found, " and "))
		case given != "" && found[0] != given:
			return "", refuse("the disk at %s has its journal in %s, not in %s\n"+
				"Leave --journal out, or move the file %s there.", b.path(), found[0], given, b.journal())
		case found[0] == dir:
			b.config.JournalDir = dir
		default:
			onDisks++
		}
	}
	if onDisks > 0 && onDisks == len(p.open)+len(p.missing) {
		dir = "" // They have all been moved back.
	}
	for i := range p.format {
		p.format[i].config.JournalDir = dir
	}
	return dir, nil
}

func (b bay) journal() string { return "journal." + b.label.Disk.String() }

// journalsIn returns those of some directories that have the disk's journal. Where
// two paths lead to one file, it cannot be locked twice, and only the first counts.
func (b bay) journalsIn(dirs ...string) (found []string) {
	for _, dir := range dirs {
		if dir == "" {
			continue
		}
		// What cannot be listed cannot be opened, and the store will say why.
		if names, _ := b.config.FS.ReadDir(dir); !slices.Contains(names, b.journal()) {
			continue
		}
		lock, err := b.config.FS.Lock(filepath.Join(dir, b.journal()))
		if err == nil {
			defer lock.Close()
		}
		if !errors.Is(err, disk.ErrLocked) {
			found = append(found, dir)
		}
	}
	return found
}
