package api

import "time"

// TokenRequest asks for a join token.
type TokenRequest struct {
	TTLSeconds float64 `json:"ttl_seconds"`
}

// Token lets any number of nodes join until it expires.
type Token struct {
	Token   string    `json:"token"`
	Expires time.Time `json:"expires"`
}

// JoinRequest makes a node join the cluster that made the token.
type JoinRequest struct {
	Token string `json:"token"`
}

// Settings are what an operator may tune. A rate of 0 is no limit, and an
// interval of 0 is never.
type Settings struct {
	RebuildAfterSeconds  float64 `json:"rebuild_after_seconds"`
	RecoveryRate         int64   `json:"recovery_bytes_per_second"`
	ScrubIntervalSeconds float64 `json:"scrub_interval_seconds"`
}

// SettingsChange changes the Settings that are not nil.
type SettingsChange struct {
	RebuildAfterSeconds  *float64 `json:"rebuild_after_seconds,omitempty"`
	RecoveryRate         *int64   `json:"recovery_bytes_per_second,omitempty"`
	ScrubIntervalSeconds *float64 `json:"scrub_interval_seconds,omitempty"`
}

// Duration converts one of the API's numbers of seconds. It saturates at a
// century either way, which a time.Duration can hold.
func Duration(seconds float64) time.Duration {
	const century = 100 * 365 * 24 * 3600
	return time.Duration(min(max(seconds, -century), century) * float64(time.Second)).Round(time.Microsecond)
}

// Recovery is what it cost to go on without what is gone for good.
type Recovery struct {
	// Nodes and Disks were given up.
	Nodes []string `json:"nodes"`
	Disks []string `json:"disks"`
	// LastHeard is when the node last heard from a leader, if it knows. If
	// QuorumLost, writes that were made after that without it may be missing.
	QuorumLost bool      `json:"quorum_lost"`
	LastHeard  time.Time `json:"last_heard,omitzero"`
	// Unvouched ranges lost every in-sync copy: they may be stale.
	Unvouched []VolumeRanges `json:"unvouched"`
	// OldDisks had gone back in time, and were kept as they are.
	OldDisks []string `json:"old_disks,omitempty"`
	// CatalogRestored is set if the catalog was older than the disks, and was brought up
	// to date from their copy of it. CatalogChangesLost says that the copy lacked the last
	// changes, and Unnamed lists the volumes that were then made for data which it did not know.
	CatalogRestored    bool     `json:"catalog_restored,omitempty"`
	CatalogChangesLost bool     `json:"catalog_changes_lost,omitempty"`
	Unnamed            []string `json:"unnamed,omitempty"`
	// FewerCopies names the volumes that lack copies until they are rebuilt.
	FewerCopies []string `json:"fewer_copies"`
}
