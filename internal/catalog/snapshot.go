package catalog

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"slices"
)

// Snapshot is the whole catalog at one moment. It can be written out while
// later commands are applied.
type Snapshot struct {
	state   *State
	results []commandResult
}

type commandResult struct {
	ID CommandID
	Result
}

type storedSnapshot struct {
	Version int
	State   *State
	Volumes []*Volume
	Results []commandResult
}

// Snapshot returns the catalog as it is now.
func (c *Catalog) Snapshot() Snapshot {
	results := make([]commandResult, len(c.order))
	for i, id := range c.order {
		results[i] = commandResult{id, c.results[id]}
	}
	return Snapshot{c.State(), results}
}

// Write writes the snapshot in the form that Restore reads.
func (s Snapshot) Write(w io.Writer) error {
	return json.NewEncoder(w).Encode(storedSnapshot{formatVersion, s.state, slices.Collect(s.state.Volumes()), s.results})
}

// Restore replaces the catalog with a written snapshot.
func (c *Catalog) Restore(r io.Reader) error {
	var raw bytes.Buffer
	if _, err := raw.ReadFrom(r); err != nil {
		return err
	}
	stored := storedSnapshot{State: emptyState()}
	err := json.Unmarshal(raw.Bytes(), &stored)
	// A newer format may not fit these types, and then that is the cause.
	if stored.Version != 0 || err == nil {
		if err := checkFormat("snapshot", stored.Version); err != nil {
			return err
		}
	}
	if err != nil {
		return fmt.Errorf("unreadable catalog snapshot: %w", err)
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
