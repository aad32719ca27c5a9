// Package api is the client of a Kelpie node's admin API, which is HTTP and JSON on
// a Unix socket in the node's directory. Any node takes any request.
//
// Each operation is a variable, such as [CreateVolume], whose type names its request
// and its answer, and whose Call method performs it through a [Client]. Most are a
// [Route]. A [Feed] also reports as it works, and a [Download] or an [Upload] carries
// a volume's data. A refusal is an [*Error], whose [Cause] is for programs to test
// with [Is]. After [NoAnswer] or [NoQuorum], a change may still have been made.
//
// Later releases add operations, fields and constants, and change none. So write
// structs with the names of their fields, and expect values that are not listed here.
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

// String returns the route's method and path, as in "GET /v1/status".
func (r Route[Q, R]) String() string { return r.method + " " + r.path }

// None is the request or the answer of a route that needs none.
type None struct{}

func get[R any](path string) Route[None, R] {
	return Route[None, R]{http.MethodGet, version + path, readTimeout}
}

func post[Q, R any](path string, timeout time.Duration) Route[Q, R] {
	return Route[Q, R]{http.MethodPost, version + path, timeout}
}

// The routes of the cluster as a whole.
var (
	// GetStatus answers even without a quorum, or outside a cluster.
	GetStatus = get[Status]("status")
	// Scrub checks every block now, and answers when it is done.
	Scrub = post[None, ScrubResult]("scrub", noTimeout)
	// GetTraffic asks every node what it has served since it started. It needs no quorum.
	GetTraffic = get[Traffic]("traffic")
	// Bench measures the cluster's disks, some of the node's links, and a scratch volume
	// through the node. It sends the name of each step as that begins. The volume is
	// removed however the call ends.
	Bench = feed[BenchRequest, string, BenchResult]("bench")
	// InitCluster makes a new node the first of a new cluster.
	InitCluster = post[None, None]("cluster/init", changeTimeout)
	// CreateToken makes a token for JoinCluster.
	CreateToken = post[TokenRequest, Token]("cluster/token", changeTimeout)
	// JoinCluster answers once the new node that it is sent to is a member.
	JoinCluster = post[JoinRequest, None]("cluster/join", changeTimeout)
	// GetSettings reads what ChangeSettings changes.
	GetSettings    = get[Settings]("cluster/settings")
	ChangeSettings = post[SettingsChange, Settings]("cluster/set", changeTimeout)
	// RecoverCluster gives up for good the nodes and disks that are away. It may lose data.
	RecoverCluster = post[None, Recovery]("cluster/recover", noTimeout)
)

// The routes of nodes and disks.
var (
	ListNodes = get[[]Node]("node/list")
	ListDisks = get[[]Disk]("disk/list")
	// SetMode does not wait for a drain: GetDrain tells when that is done. When maintenance
	// starts, it waits up to 5 s for the lead and the vote to leave the node.
	SetMode  = post[ModeChange, None]("member/mode", changeTimeout)
	GetDrain = post[Member, Drain]("member/drain-progress", readTimeout)
	// CheckStop says whether it is safe to stop a node now.
	CheckStop = post[Member, StopCheck]("node/check-stop", readTimeout)
	// Remove forgets a node or a disk, drained or not.
	Remove = post[Member, None]("member/remove", changeTimeout)
	// GetNBDURIs returns the ways into this node, as NBD URIs that name no export.
	// They tell which of a domain's disks are the node's.
	GetNBDURIs = get[[]string]("node/nbd-uris")
)

// The routes of volumes.
var (
	CreateVolume = post[NewVolume, Volume]("volume/create", changeTimeout)
	ListVolumes  = get[[]Volume]("volume/list")
	// ListAllVolumes adds those that are Unnamed.
	ListAllVolumes = get[[]Volume]("volume/list-all")
	GetVolume      = post[VolumeName, VolumeInfo]("volume/info", readTimeout)
	RenameVolume   = post[Rename, Volume]("volume/rename", changeTimeout)
	ResizeVolume   = post[Resize, Volume]("volume/resize", noTimeout)
	DeleteVolume   = post[VolumeName, None]("volume/delete", changeTimeout)
	// ReleaseVolume fences the volume's writer, so that another client may write.
	ReleaseVolume = post[VolumeName, Release]("volume/release", changeTimeout)
	CloneVolume   = post[NewClones, []Volume]("volume/clone", changeTimeout)
	// FlattenVolume copies into a clone all that it reads from its parent.
	FlattenVolume = feed[VolumeName, Progress, Flattened]("volume/flatten")
	// LimitVolume changes a volume's limits, also for the clients that have it open.
	LimitVolume = post[LimitsChange, Limits]("volume/limit", changeTimeout)
	// ReconnectVolume ends the connection that the domain's QEMU has on this node's
	// socket, if it is from before the volume grew. QEMU learns the new size when it
	// reconnects. Until then its requests fail, so the disk must be set to pause on errors.
	ReconnectVolume = post[Reconnect, None]("volume/reconnect", changeTimeout)
	// ForgetDisk has this node take a domain's next connection to a volume or NAME@SNAP
	// for a new disk, and not for one that returns. The domain must not have that disk.
	ForgetDisk = post[Reconnect, None]("volume/forget-disk", changeTimeout)
)

// The routes of snapshots.
var (
	CreateSnapshots = post[NewSnapshots, []Snapshot]("snapshot/create", changeTimeout)
	ListSnapshots   = post[VolumeName, []Snapshot]("snapshot/list", readTimeout)
	DeleteSnapshot  = post[SnapshotName, None]("snapshot/delete", changeTimeout)
	// RollBack makes the volume read as the snapshot does.
	RollBack = post[SnapshotName, None]("snapshot/rollback", changeTimeout)
	// DiffSnapshots sends the changes in batches, in order.
	DiffSnapshots = feed[Comparison, []Change, Difference]("snapshot/diff")
)

// The routes that carry a volume's data, as a plain stream of package snapshot.
// Files are opened, and streams compressed, only by the command.
var (
	ReadVolume = Download[Source]{version + "transfer/read"}
	LoadVolume = Upload[Destination, Volume]{version + "transfer/load"}
)

// The routes for NBD clients that show certificates.
var (
	IssueClient  = post[NewClient, Credentials]("client/issue", changeTimeout)
	ListClients  = get[[]Grant]("client/list")
	RevokeClient = post[ClientName, None]("client/revoke", changeTimeout)
)
