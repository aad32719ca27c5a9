package web

import (
	"fmt"
	"slices"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/health"
	"github.com/kelpie/kelpie/internal/release"
	"github.com/kelpie/kelpie/internal/units"
)

type statusPage struct {
	health.Overview
	Verdict verdict `json:"verdict"`
	Version string  `json:"version"`
}

func describeStatus(o health.Overview) statusPage { return statusPage{o, judge(o), release.Version()} }

// verdict answers the first question: is the data safe?
type verdict struct {
	Tone     tone   `json:"tone"`
	Headline string `json:"headline"`
	Detail   string `json:"detail"`
}

// tone is a class of the style sheet.
type tone string

const (
	good    tone = "good"
	warning tone = "warning"
	bad     tone = "bad"
	unknown tone = "unknown"
)

// judge gives the worst that is true.
func judge(o health.Overview) verdict {
	some := func(is func(health.Margin) bool) bool { return slices.ContainsFunc(o.Margins, is) }
	switch {
	case !o.Member:
		return verdict{unknown, "This node is not in a cluster yet", "It holds no data."}
	case !o.Quorum:
		return verdict{bad, "There is no quorum", "Nothing can be changed, and guests may be waiting. What follows is this node's last view of the cluster."}
	case o.LostBytes > 0:
		return verdict{bad, "Some data is lost", units.Size(o.LostBytes) + " cannot be read from any disk."}
	case some(func(m health.Margin) bool { return m.Spare < 0 }):
		return verdict{bad, "Some data is out of reach", "Too few of the disks that hold it are up."}
	case o.Health == api.Unavailable:
		return verdict{bad, "Some writes are waiting", "Too few disks are up to store them safely."}
	case o.Unvouched:
		return verdict{bad, "Some data may be stale", "The disks that had its last writes were given up."}
	case some(func(m health.Margin) bool { return m.Spare == 0 && m.Degraded > 0 }):
		return verdict{bad, "Some data has no redundancy left", "Every volume is served, but one more failure could lose data."}
	}
	return judgeServed(o)
}

// judgeServed tells apart the clusters in which no failure has left data on its last disks.
func judgeServed(o health.Overview) verdict {
	v := verdict{good, "Your data is safe", ""}
	if len(o.Margins) == 0 {
		v.Headline, v.Detail = "The cluster is ready", "It has no volumes yet."
	} else if weakest := o.Margins[0]; weakest.Spare == 0 {
		v.Headline, v.Detail = "The cluster is healthy", "Volumes with 1 copy would lose data if a disk failed."
	} else {
		v.Detail = fmt.Sprintf("No data would be lost if %s failed.", units.Count(weakest.Spare, "zone"))
	}
	if slices.ContainsFunc(o.Margins, func(m health.Margin) bool { return m.Degraded > 0 }) {
		v.Tone, v.Headline = warning, "Redundancy is reduced"
	} else if o.Health != api.OK {
		v.Tone, v.Headline = warning, "The cluster needs attention"
	}
	return v
}
