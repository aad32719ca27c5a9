// Mutants shows that the random schedules and the exhaustive search catch bugs. It puts
// in one at a time by an overlay, which leaves the files alone. It fails if a bug is not
// caught, or can no longer be put in. Run it from the top of the repository.
package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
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
	overlay, err := m.writeOverlay(dir)
	if err != nil {
		return nil, err
	}
	c, err := m.finder.run(overlay, *seed, *schedules)
	if err != nil {
		return nil, err
	}
	if c == nil {
		return nil, errors.New("it was not caught")
	}
	// A test that fails anyway has caught nothing.
	anyway, err := m.finder.run("", c.seed, 1)
	if anyway != nil {
		return nil, fmt.Errorf("%v fails with no bug put in: %s", c, anyway.reason)
	}
	return c, err
}

// writeOverlay returns the path of a file for go test -overlay.
func (m mutation) writeOverlay(dir string) (string, error) {
	replaced := map[string]string{}
	for i, e := range m.edits {
		source, err := os.ReadFile(cmp.Or(replaced[e.file], e.file))
		if err != nil {
			return "", err
		}
		if n := strings.Count(string(source), e.old); n != 1 {
			return "", fmt.Errorf("%s has %q %d times: bring scripts/mutants/mutations.go up to date", e.file, e.old, n)
		}
		replaced[e.file] = filepath.Join(dir, fmt.Sprintf("mutant%d.go", i))
		if err := os.WriteFile(replaced[e.file], []byte(strings.Replace(string(source), e.old, e.new, 1)), 0o600); err != nil {
			return "", err
		}
	}
	overlay, err := json.Marshal(map[string]map[string]string{"Replace": replaced})
	if err != nil {
		return "", err
	}
	path := filepath.Join(dir, "overlay.json")
	return path, os.WriteFile(path, overlay, 0o600)
}
