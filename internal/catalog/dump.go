package catalog

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"slices"
)

// Dump is the whole catalog at one moment. It can be written out while
// later commands are applied.
type Dump struct {
	state   *State
	results []commandResult
}

type commandResult struct {
	ID CommandID
	Result
}

type storedDump struct {
	Version Format
	State   *State
	Volumes []*Volume
	Results []commandResult
}

// Dump returns the catalog as it is now.
func (c *Catalog) Dump() Dump {
	results := make([]commandResult, len(c.order))
	for i, id := range c.order {
		results[i] = commandResult{id, c.results[id]}
	}
	return Dump{c.State(), results}
}

// Write writes the dump in the form that Restore reads.
func (s Dump) Write(w io.Writer) error {
	return json.NewEncoder(w).Encode(storedDump{s.state.Format, s.state, slices.Collect(s.state.AllVolumes()), s.results})
}

// Restore replaces the catalog with a written dump.
func (c *Catalog) Restore(r io.Reader) error {
	var raw bytes.Buffer
	if _, err := raw.ReadFrom(r); err != nil {
		return err
	}
	stored := storedDump{State: emptyState()}
	err := json.Unmarshal(raw.Bytes(), &stored)
	// A newer format may not fit these types, and then that is the cause.
	if stored.Version != 0 || err == nil {
		if err := c.reads.CheckReads("the catalog", stored.Version); err != nil {
			return err
		}
	}
	if err != nil {
		return fmt.Errorf("unreadable catalog dump: %w", err)
	}
	for _, v := range stored.Volumes {
		stored.State.putVolume(*v)
	}
	c.results, c.order = map[CommandID]Result{}, nil
	for _, r := range stored.Results {
		c.remember(r.ID, r.Result)
	}
	c.publish(stored.State)
	return nil
}
