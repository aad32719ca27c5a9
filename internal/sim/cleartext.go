package sim

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"io"
	"net"
	"sync"

	"github.com/kelpie/kelpie/internal/wire"
)

// cleartext is a network whose connections do without TLS, which would take a
// quarter of a schedule's time. Peers still show their certificates, in as many
// round trips, and the nodes still judge those.
type cleartext struct {
	wire.Network
	parsed *sync.Map // Certificates, by their encoding.
}

func (n cleartext) Dial(ctx context.Context, address string) (net.Conn, error) {
	raw, err := n.Network.Dial(ctx, address)
	if err != nil {
		return nil, err
	}
	return clearConn{Conn: raw, parsed: n.parsed, dialed: true}, nil
}

func (n cleartext) Listen(address string) (net.Listener, error) {
	l, err := n.Network.Listen(address)
	if err != nil {
		return nil, err
	}
	return clearListener{l, n.parsed}, nil
}

type clearListener struct {
	net.Listener
	parsed *sync.Map
}

func (l clearListener) Accept() (net.Conn, error) {
	raw, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return clearConn{Conn: raw, parsed: l.parsed}, nil
}

type clearConn struct {
	net.Conn
	parsed *sync.Map
	dialed bool
}

// Channel implements wire.OwnChannel.
func (c clearConn) Channel(socket net.Conn, own []tls.Certificate) wire.Channel {
	channel := &clearChannel{clearConn: clearConn{socket, c.parsed, c.dialed}}
	if len(own) > 0 {
		channel.own = own[0].Certificate
	}
	return channel
}

type clearChannel struct {
	clearConn
	own  [][]byte
	peer []*x509.Certificate
}

// Handshake has the three flights of TLS 1.3: a greeting, the server's
// certificates, and the client's.
func (c *clearChannel) Handshake() error {
	if c.dialed {
		if err := c.send(nil); err != nil {
			return err
		}
		if err := c.receive(); err != nil {
			return err
		}
		return c.send(c.own)
	}
	if err := c.receive(); err != nil {
		return err
	}
	if err := c.send(c.own); err != nil {
		return err
	}
	return c.receive()
}

func (c *clearChannel) ConnectionState() tls.ConnectionState {
	return tls.ConnectionState{PeerCertificates: c.peer}
}

// send writes each certificate behind its length, and then a length of 0.
func (c *clearChannel) send(chain [][]byte) error {
	var flight []byte
	for _, cert := range chain {
		flight = binary.BigEndian.AppendUint16(flight, uint16(len(cert)))
		flight = append(flight, cert...)
	}
	_, err := c.Write(binary.BigEndian.AppendUint16(flight, 0))
	return err
}

func (c *clearChannel) receive() error {
	for {
		var length uint16
		if err := binary.Read(c, binary.BigEndian, &length); err != nil || length == 0 {
			return err
		}
		encoded := make([]byte, length)
		if _, err := io.ReadFull(c, encoded); err != nil {
			return err
		}
		cert, known := c.parsed.Load(string(encoded))
		if !known {
			var err error
			if cert, err = x509.ParseCertificate(encoded); err != nil {
				return err
			}
			c.parsed.Store(string(encoded), cert)
		}
		c.peer = append(c.peer, cert.(*x509.Certificate))
	}
}
