// Package vmbench measures how a fleet of VMs behaves on Kelpie, and on the storage
// that one might use in its place. docs/vmbench.md describes the method.
//
// Each of [Boot], [Replay], [IO] and [Interfere] makes one run, and writes
// result.json, vms.csv and report.html. However it ends, it removes the domains and
// disks that it made, and touches no others. It fails if any VM failed.
package vmbench

import (
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"

	"github.com/kelpie/kelpie/vmbench/internal/backend"
)

// maxFleet stays within the connections that one node takes.
const maxFleet = 4000

// ErrInvalid is wrapped by the error for options that no run could have.
var ErrInvalid = errors.New("invalid options")

type invalid struct{ error }

func (invalid) Is(target error) bool { return target == ErrInvalid }

func invalidf(format string, args ...any) error { return invalid{fmt.Errorf(format, args...)} }

// Options are those of every run.
type Options struct {
	// Dir is the directory of a Kelpie node on this host.
	Dir string
	// Image is the snapshot that every disk starts as: NAME@SNAP.
	Image string
	// Backends are compared: any of thin, full, qcow2 and rbd.
	Backends []string
	// Repeats is how many times each fleet runs.
	Repeats int
	// Cold gives each fleet a new copy of the image, which no cache holds.
	Cold bool
	// Sockets are the NBD sockets of the gateways to use, by default that of Dir.
	// With several libvirt URIs there is one for all, or one for each.
	Sockets []string
	// CephConfig and CephPool are for the back end rbd.
	CephConfig, CephPool string
	// Work is where the run keeps its overlays and sockets while it lasts.
	Work string
	// Out is the folder for the results. By default it is named after the run.
	Out string

	// Log, if set, gets a line for each fleet.
	Log io.Writer
	// JSON, if set, gets a copy of result.json.
	JSON io.Writer
	// Progress, if set, is told what the run is doing. Each text replaces the last.
	Progress func(text string)
}

func (o Options) check() error {
	if len(o.Backends) == 0 || o.Repeats < 1 {
		return invalidf("a run needs a back end, and at least one repeat")
	}
	for i, name := range o.Backends {
		switch {
		case !slices.Contains(backend.Names, name):
			return invalidf("there is no back end %q\nChoose from %s.", name, strings.Join(backend.Names, ", "))
		case slices.Index(o.Backends, name) < i:
			return invalidf("the back end %s is named twice\nTo run it again, use --repeat.", name)
		case name == backend.RBD && o.CephConfig == "":
			return invalidf("the back end rbd needs a Ceph cluster\nName its configuration file with --ceph.")
		}
	}
	if i := slices.IndexFunc(o.Sockets, func(path string) bool { return !filepath.IsAbs(path) }); i >= 0 {
		return invalidf("the socket %q has no absolute path, which QEMU needs", o.Sockets[i])
	}
	if volume, snapshot, _ := strings.Cut(o.Image, "@"); o.Image != "" && (volume == "" || snapshot == "") {
		return invalidf("the image %q is not a snapshot\nName one as NAME@SNAP. To make one: kelpie snapshot create NAME@SNAP", o.Image)
	}
	return nil
}

// checkFleets is check for a run that cannot do without an image.
func (o Options) checkFleets(sizes []int) error {
	if o.Image == "" {
		return invalidf("there is no image to clone\nName a snapshot with --image NAME@SNAP.")
	}
	return checkSizes(sizes)
}

func checkSizes(sizes []int) error {
	if len(sizes) == 0 || slices.Min(sizes) < 1 || slices.Max(sizes) > maxFleet {
		return invalidf("a fleet has from 1 to %d members, not %v", maxFleet, sizes)
	}
	return nil
}
