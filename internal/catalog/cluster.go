package catalog

import (
	"cmp"
	"crypto/sha256"
	"crypto/subtle"
	"slices"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/pki"
)

// Settings are what an operator may tune.
type Settings struct {
	// RebuildAfter is how long a disk may be missing before its groups are
	// rebuilt elsewhere.
	RebuildAfter time.Duration
	// RecoveryRate caps the bytes a second that one node fetches. With 0,
	// recovery is held back only by guests.
	RecoveryRate int64
	// ScrubInterval is how often everything is read and checked; 0 is never.
	ScrubInterval time.Duration
	// Groups is how many groups a new policy gets, or 0 for ids.GroupsPerPolicy.
	Groups int `json:",omitempty"`
}

// Init founds a cluster with its first node, which gets id 1.
type Init struct {
	Cluster   ids.Cluster
	Authority pki.Authority
	Node      Node
}

func (c Init) apply(s *State) error {
	if s.Cluster != 0 {
		return refuse(Conflict, "the cluster is already initialised")
	}
	s.Cluster, s.Authority = c.Cluster, c.Authority
	s.Settings = Settings{RebuildAfter: 5 * time.Minute, ScrubInterval: 7 * 24 * time.Hour}
	return s.addNode(c.Node)
}

// Set changes the settings that are not nil.
type Set struct {
	RebuildAfter  *time.Duration `json:",omitempty"`
	RecoveryRate  *int64         `json:",omitempty"`
	ScrubInterval *time.Duration `json:",omitempty"`
}

func (c Set) apply(s *State) error {
	to := &s.Settings
	to.RebuildAfter = *cmp.Or(c.RebuildAfter, &to.RebuildAfter)
	to.RecoveryRate = *cmp.Or(c.RecoveryRate, &to.RecoveryRate)
	to.ScrubInterval = *cmp.Or(c.ScrubInterval, &to.ScrubInterval)
	if to.RebuildAfter < 0 || to.RecoveryRate < 0 || to.ScrubInterval < 0 {
		return refuse(Invalid, "a setting cannot be negative")
	}
	return nil
}

// Token lets nodes join until it expires. The catalog keeps only its hash.
type Token struct {
	Hash    []byte
	Expires time.Time
}

// HashSecret returns what the catalog keeps of a token's secret.
func HashSecret(secret []byte) []byte {
	sum := sha256.Sum256(secret)
	return sum[:]
}

// AddToken records a token, and forgets those that had expired by Now.
type AddToken struct {
	Token Token
	Now   time.Time
}

func (c AddToken) apply(s *State) error {
	live := slices.DeleteFunc(slices.Clone(s.Tokens), func(t Token) bool { return !c.Now.Before(t.Expires) })
	live = append(live, c.Token)
	s.Tokens = live[max(0, len(live)-maxTokens):]
	return nil
}

// CheckToken refuses a secret that does not let a node join at this time.
func (s *State) CheckToken(secret []byte, now time.Time) error {
	hash := HashSecret(secret)
	for _, t := range s.Tokens {
		if subtle.ConstantTimeCompare(t.Hash, hash) == 1 && now.Before(t.Expires) {
			return nil
		}
	}
	return refuse(Invalid, "the token is wrong or has expired\nMake a new one on a member with: kelpie cluster token")
}
