package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

const (
	// besideName stands for the outside command, which has its own label in tables.
	besideName = "beside"
	// besideTarget is the least that Kelpie should do, in times that command.
	besideTarget = 0.8
)

// runBeside has the outside command run the turn's jobs, less the clone.
func (o options) runBeside(ctx context.Context, t turn, dir string, r *results) error {
	jobs := slices.DeleteFunc(slices.Clone(t.jobs), func(w workload) bool { return w.name == "clone" })
	if len(jobs) == 0 {
		return nil
	}
	names := []string{suite[0].name}
	for _, w := range jobs {
		names = append(names, w.name)
	}
	flags := []string{"--only", strings.Join(slices.Compact(names), ","), "--seconds", strconv.Itoa(o.seconds)}
	output, _, err := execute(ctx, []string{"TMPDIR=" + dir}, slices.Concat(o.beside, flags)...)
	if err != nil {
		return err
	}
	output = bytes.TrimSpace(output)
	last := output[bytes.LastIndexByte(output, '\n')+1:]
	var line map[string]any
	if err := json.Unmarshal(last, &line); err != nil {
		return fmt.Errorf("its last line is not that of scripts/suite: %w\n%s", err, tail(last))
	}
	if label, ok := line["system"].(string); ok {
		r.Beside = label
	}
	for _, w := range jobs {
		figure, _ := line[w.name].(float64)
		if figure <= 0 {
			return fmt.Errorf("it gave no figure for %s:\n%s", w.name, tail(last))
		}
		w.log(figure)
		r.add(t, w, sample{Figure: figure})
	}
	return nil
}
