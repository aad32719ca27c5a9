// Mutants shows that the random schedules and the exhaustive search catch bugs. It puts
// in one at a time by an overlay, which leaves the files alone. It fails if a bug is not
// caught, or can no longer be put in. Run it from the top of the repository.
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"strings"

	"github.com/kelpie/kelpie/scripts/internal/overlay"
)

var (
	seed      = flag.Int("seed", 1, "the seed of the first schedule")
	schedules = flag.Int("schedules", 1000, "how many schedules a bug may survive")
	only      = flag.String("only", "", "try only the bugs with this in their name")
)

func main() {
	flag.Parse()
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "mutants:", err)
		os.Exit(1)
	}
}

func run() error {
	dir, err := os.MkdirTemp("", "kelpie-mutants")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	var failures error
	tried := 0
	for _, m := range mutations {
		if !strings.Contains(m.name, *only) {
			continue
		}
		tried++
		c, err := m.try(dir)
		if err != nil {
			failures = errors.Join(failures, fmt.Errorf("%s: %w", m.name, err))
			continue
		}
		fmt.Printf("%s: caught by %v\n\t%.200s\n", m.name, c, c.reason)
	}
	if tried == 0 {
		return fmt.Errorf("no bug has %q in its name", *only)
	}
	return failures
}

func (m mutation) try(dir string) (*catch, error) {
	mutated, err := writeOverlay(dir, m.edits)
	if err != nil {
		return nil, err
	}
	c, err := m.finder.run(mutated, *seed, *schedules)
	if err != nil {
		return nil, err
	}
	if c == nil {
		return nil, errors.New("it was not caught")
	}
	// A test that fails anyway has caught nothing.
	sound, err := writeOverlay(dir, nil)
	if err != nil {
		return nil, err
	}
	anyway, err := m.finder.run(sound, c.seed, 1)
	if anyway != nil {
		return nil, fmt.Errorf("%v fails with no bug put in: %s", c, anyway.reason)
	}
	return c, err
}

// writeOverlay returns the path of an overlay with some edits, under which seeds repeat.
func writeOverlay(dir string, edits []edit) (string, error) {
	all, err := overlay.Repeatable()
	if err != nil {
		return "", err
	}
	for _, e := range edits {
		all = append(all, overlay.Edit{File: e.file, Old: e.old, New: e.new})
	}
	return overlay.Write(dir, all)
}
