// Package api is the admin API: HTTP and JSON on a Unix socket in a node's
// directory. It has the routes, their messages, and both ends of a call.
package api

import (
	"net/http"
	"path/filepath"
	"time"
)

// version begins every path. Fields and routes may be added within a version.
const version = "/v1/"

// How long a client waits for an answer. A node gives up sooner than this, so
// these run out only if it is frozen.
const (
	readTimeout   = 15 * time.Second
	changeTimeout = 90 * time.Second
	// noTimeout is for work whose time grows with the data.
	noTimeout = 0
)

// SocketPath returns the admin socket of the node whose directory is dir.
func SocketPath(dir string) string { return filepath.Join(dir, "admin.sock") }

// Route is one operation, which takes a Q and answers with an R.
type Route[Q, R any] struct {
	method, path string
	timeout      time.Duration
}

// None is the request or the answer of a route that needs none.
type None struct{}

func get[R any](path string) Route[None, R] {
	return Route[None, R]{http.MethodGet, version + path, readTimeout}
}

func post[Q, R any](path string, timeout time.Duration) Route[Q, R] {
	return Route[Q, R]{http.MethodPost, version + path, timeout}
}

// The routes.
var (
	GetStatus = get[Status]("status")
	Scrub     = post[None, ScrubResult]("scrub", noTimeout)

	InitCluster    = post[None, None]("cluster/init", changeTimeout)
	CreateToken    = post[TokenRequest, Token]("cluster/token", changeTimeout)
	JoinCluster    = post[JoinRequest, None]("cluster/join", changeTimeout)
	GetSettings    = get[Settings]("cluster/settings")
	ChangeSettings = post[SettingsChange, Settings]("cluster/set", changeTimeout)
	RecoverCluster = post[None, Recovery]("cluster/recover", noTimeout)

	ListNodes = get[[]Node]("node/list")
	ListDisks = get[[]Disk]("disk/list")
	SetMode   = post[ModeChange, None]("member/mode", changeTimeout)
	GetDrain  = post[Member, Drain]("member/drain-progress", readTimeout)
	Remove    = post[Member, None]("member/remove", changeTimeout)

	CreateVolume   = post[NewVolume, Volume]("volume/create", changeTimeout)
	ListVolumes    = get[[]Volume]("volume/list")
	GetVolume      = post[VolumeName, VolumeInfo]("volume/info", readTimeout)
	RenameVolume   = post[Rename, Volume]("volume/rename", changeTimeout)
	ResizeVolume   = post[Resize, Volume]("volume/resize", noTimeout)
	DeleteVolume   = post[VolumeName, None]("volume/delete", changeTimeout)
	ReleaseVolume  = post[VolumeName, Release]("volume/release", changeTimeout)
	ListAllVolumes = get[[]Volume]("volume/list-all")
	CloneVolume    = post[NewClones, []Volume]("volume/clone", changeTimeout)
	FlattenVolume  = Feed[VolumeName, Progress, Flattened]{version + "volume/flatten"}

	CreateSnapshots = post[NewSnapshots, []Snapshot]("snapshot/create", changeTimeout)
	ListSnapshots   = post[VolumeName, []Snapshot]("snapshot/list", readTimeout)
	DeleteSnapshot  = post[SnapshotName, None]("snapshot/delete", changeTimeout)
	RollBack        = post[SnapshotName, None]("snapshot/rollback", changeTimeout)
	DiffSnapshots   = Feed[Comparison, []Change, Difference]{version + "snapshot/diff"}
)
