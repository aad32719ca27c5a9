package wire

import (
	"context"
	"errors"
	"sync"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/pki"
)

// enroller is a node that answers joiners with f.
func (r *rig) enroller(f func(context.Context, []byte) ([]byte, error)) *Endpoint {
	config := r.listed(2)
	config.Enroll = f
	return must(New(config))
}

func (r *rig) enroll(via *Endpoint, authority pki.Authority, request string) (string, error) {
	reply, err := Enroll(r.Context(), via.config.Network, via.config.Address, pki.Fingerprint(authority.Cert), []byte(request))
	return string(reply), err
}

func TestEnroll(t *testing.T) {
	onBothNetworks(t, func(r *rig) {
		e := r.enroller(func(_ context.Context, request []byte) ([]byte, error) {
			if string(request) != "secret" {
				return nil, errors.New("the token has expired")
			}
			return []byte("welcome"), nil
		})
		e.Start()
		defer e.Close()
		if reply, err := r.enroll(e, r.authority, "secret"); reply != "welcome" || err != nil {
			r.Errorf("got %q, %v", reply, err)
		}
		_, err := r.enroll(e, r.authority, "stale")
		r.remote(err, "expired")
		_, err = r.enroll(r.node(3), r.authority, "secret")
		r.refused(err, "enrolls no nodes")
	})
}

func TestJoinerTellsTheWrongClusterNothing(t *testing.T) {
	for _, borrowed := range []bool{false, true} {
		simulate(t, func(r *rig) {
			wanted := newRig(r, nil).authority
			e := r.enroller(func(context.Context, []byte) ([]byte, error) {
				r.Error("the secret was sent")
				return nil, nil
			})
			if borrowed { // It shows the right authority, which did not sign its certificate.
				e.tls.Load().Certificates[0].Certificate[1] = wanted.Cert
			}
			e.Start()
			defer e.Close()
			_, err := r.enroll(e, wanted, "secret")
			r.fails(err, ErrWrongCluster, "")
		})
	}
}

func TestJoinersAreBoundedAndDoNotKeepNodesOut(t *testing.T) {
	simulate(t, func(r *rig) {
		e := r.enroller(func(ctx context.Context, _ []byte) ([]byte, error) {
			<-ctx.Done()
			return nil, errors.New("no leader")
		})
		e.Start()
		defer e.Close()
		c := r.greeted(r.identity(1), purposeEnroll)
		must(c.tls.Write(rawHeader(kindRequest, 0, enrollRequestLimits.body+1)))
		r.isDropped(c)

		var joiners sync.WaitGroup
		for range maxEnrolments {
			joiners.Go(func() {
				_, err := r.enroll(e, r.authority, "secret")
				r.remote(err, "no leader")
			})
		}
		time.Sleep(time.Second)
		_, err := r.enroll(e, r.authority, "secret")
		r.fails(err, ErrUnreachable, "too many nodes are joining")
		r.ok(r.node(1).Ping(r.Context(), 2))
		r.within(enrollTimeout, joiners.Wait)
	})
}
