package wire

import (
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"time"
)

// The protocol versions that this release speaks.
const (
	oldestVersion = 1
	newestVersion = 1
)

// handshakeTimeout covers TLS and the hellos, with room for a busy host.
const handshakeTimeout = 4 * time.Second

// helloLimits are small, because anyone may send a hello.
var helloLimits = limits{head: 4 << 10}

// purpose says what a connection is for. Those that carry calls are lanes: each
// has a connection and a budget of its own, so that none waits for another.
type purpose string

const (
	laneData      purpose = "data"
	laneControl   purpose = "control"
	laneNested    purpose = "nested" // For calls that data requests may be waiting on.
	purposeStream purpose = "stream"
	purposeEnroll purpose = "enroll"
)

var lanes = [...]purpose{laneData, laneControl, laneNested}

// hello is the first frame each way. It is JSON, so that any two releases can
// read each other's.
type hello struct {
	Oldest  int     `json:"oldest"`
	Newest  int     `json:"newest"`
	Purpose purpose `json:"purpose,omitempty"`
	Address string  `json:"address,omitempty"`
	Refused string  `json:"refused,omitempty"` // Why the dialler is not welcome.
	Busy    string  `json:"busy,omitempty"`    // Why it should try again later.
}

func newHello(p purpose, address string) hello {
	return hello{Oldest: oldestVersion, Newest: newestVersion, Purpose: p, Address: address}
}

// agree returns the highest version that both sides speak.
func (h hello) agree(peer hello) (int, error) {
	version := min(h.Newest, peer.Newest)
	if version < max(h.Oldest, peer.Oldest) {
		return 0, fmt.Errorf("protocol versions %d to %d and %d to %d have none in common: upgrade the older node",
			peer.Oldest, peer.Newest, h.Oldest, h.Newest)
	}
	return version, nil
}

func (c *conn) writeHello(h hello) error {
	text, err := json.Marshal(h)
	if err != nil {
		return err
	}
	return frame{kind: kindHello, head: text}.writeTo(c.tls)
}

func (c *conn) readHello() (hello, error) {
	h, m, err := c.readFrame(helloLimits)
	if err != nil {
		return hello{}, err
	}
	if h.kind != kindHello {
		return hello{}, h.unexpected()
	}
	var peer hello
	if err := json.Unmarshal(m.Head, &peer); err != nil {
		return hello{}, fmt.Errorf("%w: %w", errMalformed, err)
	}
	return peer, nil
}

// greet is the dialler's side of the hellos. It returns the answer.
func (c *conn) greet(own hello) (hello, error) {
	if err := c.writeHello(own); err != nil {
		return hello{}, err
	}
	answer, err := c.readHello()
	switch {
	case err != nil:
		return hello{}, err
	case answer.Refused != "":
		return hello{}, &RefusedError{Reason: answer.Refused}
	case answer.Busy != "":
		return hello{}, errors.New(answer.Busy)
	}
	_, err = own.agree(answer)
	return answer, err
}

// newTLSConfig leaves the peer's certificate to be judged after the handshake,
// and before any frame is sent to it or served. crypto/tls still proves
// that the peer holds the key; its other checks go by names and dates.
func newTLSConfig(own ...tls.Certificate) *tls.Config {
	return &tls.Config{
		Certificates:                own,
		MinVersion:                  tls.VersionTLS13,
		InsecureSkipVerify:          true,
		ClientAuth:                  tls.RequestClientCert,
		SessionTicketsDisabled:      true,
		DynamicRecordSizingDisabled: true,
	}
}
