package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/consensus"
	"github.com/kelpie/kelpie/internal/disk"
	"github.com/kelpie/kelpie/internal/health"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/poll"
)

const (
	// probeName is a file that is written only to see that it can be.
	probeName = "probe"
	// probeEvery is the time between such writes, and probeRetry that after one has failed.
	probeEvery = 10 * time.Second
	probeRetry = time.Second
	// frozenAfter is how long a write must wait before the directory is called frozen.
	frozenAfter = 3 * time.Second
	// damageNotice is how long status tells of a catalog that had to be fetched again.
	// The fetching itself is usually over before anyone can look.
	damageNotice = time.Minute
)

// stateDir reports what is wrong with a node's directory and with the catalog in it.
type stateDir struct {
	config    Config
	self      ids.Node
	catalog   *catalog.Catalog
	consensus *consensus.Member
	started   time.Time
	damage    string // What was wrong with the catalog at the start, if anything.

	mu       sync.Mutex
	probing  time.Time // When the probe under way began, or zero.
	probeErr error
}

// checkCatalog decides what becomes of a node whose copy of the catalog is damaged or gone.
// It fetches the catalog again, unless there is no other node and nothing to go on from.
func checkCatalog(c Config, r *record) error {
	s := c.Storage
	if !r.hasIdentity() {
		if s.Empty() {
			return nil
		}
		return refuse("%[1]s holds a catalog but has lost its node file\n"+restoreOrReplace, c.Dir)
	}
	lost := r.Synced && s.Empty()
	cause := s.Rejoining()
	if lost {
		cause = "its files are missing or empty"
	}
	if cause != "" && !s.Salvaged() && len(r.Peers.others(r.Identity.Node)) == 0 {
		return refuse("node %q has lost its copy of the catalog in %s, and no other node has one: %s\n"+
			"Keep the disks as they are. Restore %s from a backup, start the node, and run: kelpie cluster recover --yes",
			r.Labels.Name, filepath.Join(c.Dir, "catalog"), cause, c.Dir)
	}
	if lost {
		s.Rejoin(cause)
	}
	return nil
}

// restoreOrReplace is the advice for a node without its node file. It takes the directory.
const restoreOrReplace = "Restore %[1]s from a backup. Failing that, and if other nodes have copies of all its data, " +
	"run on one of them: kelpie node remove NAME --yes. Then empty %[1]s and the disks, and join anew."

// watch writes to the directory now and then, so that its faults show while the catalog is idle.
func (d *stateDir) watch(ctx context.Context) {
	for pause := probeEvery; poll.Sleep(ctx, pause); {
		d.mu.Lock()
		d.probing = time.Now()
		d.mu.Unlock()

		err := disk.WriteFile(d.config.FS, filepath.Join(d.config.Dir, probeName), []byte("kelpie\n"))

		d.mu.Lock()
		before := d.probeErr
		d.probing, d.probeErr = time.Time{}, err
		d.mu.Unlock()

		pause = probeEvery
		switch {
		case err != nil:
			pause = probeRetry
			if before == nil {
				d.config.Log.Warn("cannot write to the node's directory", "error", err)
			}
		case before != nil:
			d.config.Log.Info("the node's directory can be written again")
		}
	}
}

func (d *stateDir) probed() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.probing.IsZero() && time.Since(d.probing) >= frozenAfter {
		return consensus.ErrStuck
	}
	return d.probeErr
}

// troubles does not touch the directory.
func (d *stateDir) troubles() []health.Trouble {
	var troubles []health.Trouble
	for _, t := range []health.Trouble{d.unwritable(), d.damaged(), d.disputed()} {
		if t.Problem != "" {
			troubles = append(troubles, t)
		}
	}
	return troubles
}

func (d *stateDir) unwritable() health.Trouble {
	logErr := d.config.Storage.Err(frozenAfter)
	err := cmp.Or(logErr, d.probed())
	var state, remedy string
	switch {
	case err == nil:
		return health.Trouble{}
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT):
		state, remedy = "is full", "Free some space there."
	case errors.Is(err, syscall.EROFS):
		state, remedy = "is read-only", "Find the cause in the kernel's log. To repair it, stop the node first."
	case errors.Is(err, consensus.ErrStuck):
		state, remedy = "is frozen, or its device hangs", "Thaw it with fsfreeze -u, or check the device."
	default:
		state, remedy = fmt.Sprintf("cannot be written (%v)", err), "Check the file system and its device."
	}
	leader := d.consensus.Leader()
	grave := logErr != nil && (leader == d.self || leader == 0)
	effect := "The node goes on serving, but may soon be unable to vote."
	switch {
	case grave:
		effect = "The catalog cannot change meanwhile, so volumes cannot be opened for writing."
	case logErr != nil:
		effect = "The node goes on serving, and does not vote meanwhile."
	}
	return health.Trouble{Grave: grave, Problem: fmt.Sprintf("the file system of %s on node %s %s\n%s %s",
		d.config.Dir, d.config.Name, state, remedy, effect)}
}

func (d *stateDir) damaged() health.Trouble {
	cause := d.config.Storage.Rejoining()
	switch {
	case cause != "":
		return health.Trouble{Grave: d.consensus.Leader() == 0, Problem: fmt.Sprintf(
			"node %s has lost its copy of the catalog, or part of it: %s\n"+
				"It fetches the catalog again as soon as the other voters have a quorum without it. "+
				"If they cannot have one, run: kelpie cluster recover", d.config.Name, cause)}
	case d.damage != "" && time.Since(d.started) < damageNotice:
		return health.Trouble{Problem: fmt.Sprintf("node %s has replaced its copy of the catalog: %s\n"+
			"If this recurs, check the host's memory and the device that holds %s.", d.config.Name, d.damage, d.config.Dir)}
	}
	return health.Trouble{}
}

func (d *stateDir) disputed() health.Trouble {
	others := d.consensus.Disputed()
	if len(others) == 0 {
		return health.Trouble{}
	}
	return health.Trouble{Grave: true, Problem: fmt.Sprintf(
		"the catalog of node %s differs from that of %s, and no majority says which is right\n"+
			"A host that was restored from a backup or a snapshot can cause this. "+
			"Start the voters that are down. Failing that, compare what the nodes list, stop the wrong one, "+
			"move its directory %s away, and start it again.",
		d.config.Name, consensus.NameNodes(d.catalog.State(), others...), filepath.Join(d.config.Dir, "catalog"))}
}
