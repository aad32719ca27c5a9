package node

import (
	"context"
	"crypto/rand"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/clock"
	"github.com/kelpie/kelpie/internal/consensus"
	"github.com/kelpie/kelpie/internal/disk"
	"github.com/kelpie/kelpie/internal/disk/fakedisk"
	"github.com/kelpie/kelpie/internal/pki"
	"github.com/kelpie/kelpie/internal/simnet"
	"github.com/kelpie/kelpie/internal/store"
)

// world is a network of simulated machines.
type world struct {
	t   *testing.T
	net *simnet.Net
}

func simulate(t *testing.T, story func(t *testing.T, w *world)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) { story(t, &world{t, simnet.New(1)}) })
}

// machine is a host with one device, and the node that runs on it.
type machine struct {
	*Node
	*world
	host   string
	device *fakedisk.Disk
	mounts map[string]*fakedisk.Disk // Other devices, by the path of their disk.
	config Config
	listen string // It defaults to config.Address.
}

func (w *world) machine(name string, disks ...string) *machine {
	m := &machine{world: w, host: name, device: fakedisk.New(1), mounts: map[string]*fakedisk.Disk{}}
	m.config = Config{
		Name: name, Dir: "/state", Address: name + ":7420", JournalSize: store.MinJournalSize, Clock: clock.NewFake().Read,
		Storage: consensus.MemoryStorage(), Log: slog.New(slog.NewTextHandler(w.t.Output(), &slog.HandlerOptions{Level: slog.LevelError})),
	}
	m.use(disks...)
	w.t.Cleanup(m.stop)
	return m
}

func (m *machine) use(paths ...string) {
	m.config.Disks = nil
	for _, path := range paths {
		m.config.Disks = append(m.config.Disks, Disk{Path: path})
	}
}

func (m *machine) fs(path string) disk.FS {
	if device := m.mounts[path]; device != nil {
		return device.FS()
	}
	return m.device.FS()
}

func (m *machine) tryStart() (err error) {
	c, host := m.config, m.net.Host(m.host)
	c.FS, c.DiskFS, c.Network = m.device.FS(), m.fs, host
	if m.listen == "" {
		c.Listener, err = host.Listen(c.Address)
	} else {
		c.Listener, err = host.Listen(m.listen)
	}
	check(m.t, err)
	m.Node, err = Start(c)
	return err
}

func (m *machine) start() *machine {
	m.t.Helper()
	check(m.t, m.tryStart())
	return m
}

func (m *machine) stop() {
	if m.Node != nil {
		_ = m.Close() // It fails after a power cut.
		m.Node = nil
	}
}

func (m *machine) powerOff() {
	m.device.PowerOff()
	m.net.Crash(m.host, true)
	m.stop()
}

// restart returns once the catalog and the node have heard from each other.
func (m *machine) restart() {
	m.t.Helper()
	m.stop()
	m.start().awaitReady()
}

func (m *machine) awaitReady() {
	m.t.Helper()
	select {
	case <-m.member.Load().ready:
	case err := <-m.Failed():
		m.t.Fatal(err)
	case <-time.After(time.Minute):
		m.t.Fatalf("%s is not ready", m.host)
	}
}

// failure waits for the node to give up.
func (m *machine) failure() error {
	select {
	case err := <-m.Failed():
		return err
	case <-time.After(time.Minute):
		return nil
	}
}

// found starts the machine as a cluster's first node.
func (m *machine) found() *machine {
	m.t.Helper()
	check(m.t, m.start().Init(m.t.Context()))
	return m
}

func (m *machine) join(member *machine) *machine {
	m.t.Helper()
	check(m.t, m.start().Join(m.t.Context(), member.token().String()))
	return m
}

// token returns one that names this node, and is good for an hour.
func (m *machine) token() pki.Token {
	m.t.Helper()
	secret := []byte(rand.Text())
	token := catalog.Token{Hash: catalog.HashSecret(secret), Expires: time.Now().Add(time.Hour)}
	check(m.t, m.Parts().Consensus.Propose(m.bounded(), catalog.AddToken{Token: token, Now: time.Now()}))
	return pki.Token{Addresses: []string{m.config.Address}, Fingerprint: pki.Fingerprint(m.state().Authority.Cert), Secret: secret}
}

// state returns the catalog, up to date.
func (m *machine) state() *catalog.State {
	m.t.Helper()
	check(m.t, m.Parts().Consensus.Sync(m.bounded()))
	return m.Parts().Catalog.State()
}

// bounded returns a context that ends a call which would otherwise hang.
func (w *world) bounded() context.Context {
	ctx, cancel := context.WithTimeout(w.t.Context(), time.Minute)
	w.t.Cleanup(cancel)
	return ctx
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, phrase string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), phrase) {
		t.Fatalf("got the error %v, want one with %q", err, phrase)
	}
}
