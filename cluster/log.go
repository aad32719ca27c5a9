package cluster

import (
	"fmt"
	"time"

	"github.com/kelpie/kelpie/internal/health"
	"github.com/kelpie/kelpie/internal/logqueue"
	"github.com/kelpie/kelpie/internal/units"
)

const (
	// logBlockedAfter is how long one line may take before status names the log.
	logBlockedAfter = 2 * time.Second
	// logFlushTime is how long a node that stops waits for its last lines to be written.
	logFlushTime = 2 * time.Second
)

// logTroubles says what is wrong with a node's log, if anything is.
func logTroubles(node string, log logqueue.State) []health.Trouble {
	var problem string
	switch {
	case !log.WritingSince.IsZero() && time.Since(log.WritingSince) >= logBlockedAfter:
		blocked := time.Since(log.WritingSince).Round(time.Second)
		problem = fmt.Sprintf("the log of node %s has been blocked for %s, and has lost %d lines so far\n"+
			"Guests are not affected. Check what reads the node's standard error, as with: systemctl status systemd-journald",
			node, units.Duration(blocked), log.Dropped)
	case log.Err != nil:
		problem = fmt.Sprintf("node %s cannot write its log, and has lost %d lines so far: %v\n"+
			"Guests are not affected. Make room for the log or, if its reader is gone, restart the node.",
			node, log.Dropped, log.Err)
	default:
		return nil
	}
	return []health.Trouble{{Problem: problem}}
}
