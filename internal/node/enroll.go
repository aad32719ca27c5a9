package node

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/consensus"
	"github.com/kelpie/kelpie/internal/pki"
	"github.com/kelpie/kelpie/internal/wire"
)

const (
	enrollVersion = 1
	// quorumWait leaves time for an election, and for the joiner to try
	// another member if this one is cut off.
	quorumWait = 10 * time.Second
	// probeWait is how long an address has to answer before it counts as dead.
	probeWait = 2 * time.Second
)

// application is a node's request to be let in.
type application struct {
	Version int
	Secret  []byte
	Node    catalog.Node
}

// verdict answers an application. Asking another member would not change it.
type verdict struct {
	Version int
	Refusal string `json:",omitempty"`
	// Identity is the joiner's, but for the key.
	Identity pki.Identity
	Peers    roll
}

// registrar lets new nodes in. Every member runs one.
type registrar struct {
	file      *file
	catalog   *catalog.Catalog
	consensus *consensus.Member
	endpoint  *wire.Endpoint
	network   wire.Network
}

// serve answers an encoded application.
func (r *registrar) serve(ctx context.Context, request []byte) ([]byte, error) {
	var a application
	err := json.Unmarshal(request, &a)
	switch {
	case a.Version > enrollVersion:
		return nil, fmt.Errorf("the request to join has format %d, and this member reads up to %d: upgrade the cluster first",
			a.Version, enrollVersion)
	case err != nil || a.Version < 1 || len(a.Node.PublicKey) != ed25519.PublicKeySize:
		return nil, errors.New("the request to join is malformed")
	}
	ctx, cancel := context.WithTimeout(ctx, quorumWait)
	defer cancel()
	v, err := r.admit(ctx, a)
	if refusal, ok := errors.AsType[*catalog.Refusal](err); ok {
		v.Refusal = refusal.Message
	} else if err != nil {
		return nil, fmt.Errorf("it cannot reach a majority of its cluster: %w", err)
	}
	v.Version = enrollVersion
	return json.Marshal(v)
}

// admit is repeatable: a key that the catalog has keeps its id.
func (r *registrar) admit(ctx context.Context, a application) (verdict, error) {
	if err := r.consensus.Sync(ctx); err != nil {
		return verdict{}, err
	}
	if err := r.catalog.State().CheckToken(a.Secret, time.Now()); err != nil {
		return verdict{}, err
	}
	if err := r.checkAddress(ctx, a.Node); err != nil {
		return verdict{}, err
	}
	if err := r.consensus.Propose(ctx, catalog.AddNode{Node: a.Node}); err != nil {
		return verdict{}, err
	}
	s := r.catalog.State()
	n, ok := s.NodeWithKey(a.Node.PublicKey)
	if !ok {
		return verdict{}, refuse("the node was removed while it was joining")
	}
	// Peers rely on a voucher being made after the node was added, by a key that was good then.
	own := r.file.record().Identity
	if _, member := s.Nodes[own.Node]; !member {
		return verdict{}, consensus.ErrRemoved
	}
	identity, err := own.Sponsor(s.Authority, n.ID, n.PublicKey, time.Now())
	if err != nil {
		return verdict{}, refuse("cannot issue a certificate: %v", err)
	}
	return verdict{Identity: identity, Peers: roll{}.updated(s)}, nil
}

// checkAddress refuses a joiner that the members could not call. It would be
// in the catalog, and of no use.
func (r *registrar) checkAddress(ctx context.Context, joiner catalog.Node) error {
	const advice = "\nStart the node with a --listen or --advertise address of its own, that the other nodes can reach."
	onLoopback := false
	for _, n := range r.catalog.State().Nodes {
		onLoopback = onLoopback || isLoopback(n.Address)
		if n.Address == joiner.Address && !bytes.Equal(n.PublicKey, joiner.PublicKey) && r.answers(ctx, n) {
			return refuse("%s is the address of node %q"+advice, joiner.Address, n.Name)
		}
	}
	if isLoopback(joiner.Address) && !onLoopback {
		return refuse("%s is a loopback address, and the cluster's addresses are not"+advice, joiner.Address)
	}
	ctx, cancel := context.WithTimeout(ctx, probeWait)
	defer cancel()
	conn, err := r.network.Dial(ctx, joiner.Address)
	if err != nil {
		return refuse("the cluster cannot connect to %s: %v"+advice+" Check the firewall too.", joiner.Address, err)
	}
	_ = conn.Close() // Nothing was sent.
	return nil
}

func (r *registrar) answers(ctx context.Context, n catalog.Node) bool {
	ctx, cancel := context.WithTimeout(ctx, probeWait)
	defer cancel()
	return !n.Down && r.endpoint.Ping(ctx, n.ID) == nil
}

func isLoopback(address string) bool {
	host, _, _ := net.SplitHostPort(address)
	ip, _ := netip.ParseAddr(host)
	return host == "localhost" || ip.IsLoopback()
}

// enroll asks the token's nodes in turn to let this one in.
func enroll(ctx context.Context, network wire.Network, token pki.Token, self catalog.Node) (verdict, error) {
	request, err := json.Marshal(application{enrollVersion, token.Secret, self})
	if err != nil {
		return verdict{}, err
	}
	var failures error
	for _, address := range token.Addresses {
		reply, err := wire.Enroll(ctx, network, address, token.Fingerprint, request)
		if err == nil {
			return parseVerdict(reply)
		}
		if ctx.Err() != nil {
			return verdict{}, context.Cause(ctx)
		}
		if !errors.Is(err, wire.ErrUnreachable) {
			err = fmt.Errorf("%s: %w", address, err)
		}
		failures = errors.Join(failures, err)
	}
	return verdict{}, refuse("no node in the token could let this one in:\n%v\n"+
		"Check kelpie status on a member, and try again.", failures)
}

func parseVerdict(reply []byte) (verdict, error) {
	var v verdict
	switch err := json.Unmarshal(reply, &v); {
	case v.Version > enrollVersion:
		return v, refuse("the cluster's answer has format %d, and this release reads up to %d\nUpgrade this node.",
			v.Version, enrollVersion)
	case err != nil:
		return v, fmt.Errorf("the cluster's answer is malformed: %w", err)
	case v.Refusal != "":
		return v, refuse("cannot join: %s", v.Refusal)
	}
	return v, nil
}
