package main

import (
	"fmt"
	"os/exec"
	"regexp"
	"strconv"
)

// finder is a test that looks for bugs by itself.
type finder string

const (
	storms    finder = "storm"
	disasters finder = "disaster"
	search    finder = "search" // Of one group's life. It has no seeds.
)

// catch is a finder's failure.
type catch struct {
	finder finder
	seed   int
	reason string
}

func (c catch) String() string {
	if c.finder == search {
		return "the search"
	}
	return fmt.Sprintf("the %s of seed %d", c.finder, c.seed)
}

var (
	// started matches the start of a schedule.
	started = regexp.MustCompile(`=== RUN +TestRandomSchedules/seed=(\d+)`)
	// complaint matches the first line of a failure, or a broken assertion.
	complaint = regexp.MustCompile(`(?m)^ +\S+\.go:\d+: (.*)|^panic: (broken invariant.*)`)
)

// run returns the first failure, or nil if there is none.
func (f finder) run(overlay string, first, count int) (*catch, error) {
	args := []string{"test", "-overlay=" + overlay, "-vet=off", "-count=1", "-failfast", "-timeout=1h"}
	if f == search {
		args = append(args, "./internal/steward", "-run=^TestEveryLifeOfAGroup$", "-depth=7")
	} else {
		args = append(args, "./internal/sim", "-v", "-run=^TestRandomSchedules$",
			"-kind="+string(f), fmt.Sprint("-seed=", first), fmt.Sprint("-schedules=", count))
	}
	output, err := exec.Command("go", args...).CombinedOutput()
	if err == nil {
		return nil, nil
	}
	reason := complaint.FindSubmatch(output)
	if reason == nil {
		return nil, fmt.Errorf("the tests did not run: %w\n%.4000s", err, output)
	}
	c := &catch{finder: f, reason: string(reason[1]) + string(reason[2])}
	if seeds := started.FindAllSubmatch(output, -1); len(seeds) > 0 {
		c.seed, err = strconv.Atoi(string(seeds[len(seeds)-1][1]))
		return c, err
	}
	return c, nil
}
