package sim_test

import (
	"context"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/sim"
	"github.com/kelpie/kelpie/nbd"
)

// door is a listener for one connection in memory.
type door chan net.Conn

func (d door) Accept() (net.Conn, error) {
	if conn, ok := <-d; ok {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func (door) Close() error   { return nil }
func (door) Addr() net.Addr { return &net.UnixAddr{} }

// connect goes through an NBD server on n1, since that is what waits for a limit.
func (c layered) connect(export string) (*nbd.Server, *nbd.Client) {
	near, far := net.Pipe()
	server, entrance := &nbd.Server{Backend: c.Node("n1").Parts().Gateway}, make(door, 1)
	entrance <- far
	close(entrance)
	_ = server.Serve(entrance) // It returns when it has the connection.
	client, err := nbd.Connect(c.Patiently(), near, export, nbd.ClientOptions{})
	c.OK(err)
	return server, client
}

// hammer keeps four requests for one block in flight, until stop.
func (c layered) hammer(export string, write bool) (done *atomic.Int64, stop func()) {
	server, client := c.connect(export)
	request := client.Read
	if write {
		request = client.Write
	}
	var requests sync.WaitGroup
	var stopping atomic.Bool
	done = new(atomic.Int64)
	for range 4 {
		requests.Go(func() {
			for block := sim.Pattern(1, ids.BlockSize); !stopping.Load(); done.Add(1) {
				if err := request(context.Background(), block, 0); err != nil && !stopping.Load() {
					c.Errorf("a request to %s failed: %v", export, err)
					return
				}
				time.Sleep(10 * time.Millisecond)
			}
		})
	}
	return done, sync.OnceFunc(func() {
		stopping.Store(true)
		c.OK(server.Shutdown(c.Within(time.Second / 2)))
		_ = client.Close() // The server has hung up.
		requests.Wait()
	})
}

// limit sets the limits of the volume a.
func (c layered) limit(iops, bandwidth int64) {
	c.Helper()
	_, err := c.Node("n2").Admin().LimitVolume(c.Patiently(), api.LimitsChange{Name: "a", IOPS: &iops, BandwidthBytes: &bandwidth})
	c.OK(err)
}

// wantRate lets a change take effect, and then checks some clients' requests a second.
func (c layered) wantRate(least, most float64, clients ...*atomic.Int64) {
	c.Helper()
	const watch = 2 * time.Second
	total := func() (sum int64) {
		for _, done := range clients {
			sum += done.Load()
		}
		return sum
	}
	time.Sleep(time.Second)
	before := total()
	time.Sleep(watch)
	if rate := float64(total()-before) / watch.Seconds(); rate < least || rate > most {
		c.Errorf("the rate is %v a second, not from %v to %v", rate, least, most)
	}
}

func TestLimitsHoldOverAllConnectionsAndChangeLive(t *testing.T) {
	runLayered(t, 3, func(c layered) {
		c.Create("a", 8*sim.MiB)
		c.limit(50, 0)
		writer, stopWriter := c.hammer("a", true)
		defer stopWriter()
		reader, stopReader := c.hammer("a", false)
		defer stopReader()
		c.wantRate(48, 52, writer, reader)
		c.limit(50, 20*ids.BlockSize)
		c.wantRate(19, 21, writer, reader)
		c.limit(0, 0)
		c.wantRate(200, 800, writer, reader)
	})
}

func TestALimitDoesNotHoldUpASnapshotAndIsPassedOn(t *testing.T) {
	runLayered(t, 3, func(c layered) {
		v := c.Create("a", 8*sim.MiB)
		c.limit(1, 0)
		writer, stop := c.hammer("a", true)
		defer stop()
		c.wantRate(1, 1, writer)
		began := time.Now()
		snapshot := c.snapshot(v, "s")
		if took := time.Since(began); took > time.Second/4 {
			c.Errorf("the snapshot took %v", took)
		}
		c.limit(20, 0)
		c.clone(snapshot, "b")
		c.limit(30, 0)
		backup, stopBackup := c.hammer("a@s", false)
		defer stopBackup()
		clone, stopClone := c.hammer("b", false)
		defer stopClone()
		c.wantRate(29, 31, writer)
		c.wantRate(29, 31, backup)
		c.wantRate(19, 21, clone)
	})
}

// Its client may have died unnoticed meanwhile.
func TestAWriteThatWaitedForALimitDoesNotLandOnALaterClients(t *testing.T) {
	runLayered(t, 3, func(c layered) {
		later := c.Create("a", 8*sim.MiB).Via("n2")
		c.limit(0, 64<<10)
		server, client := c.connect("a")
		c.OK(client.Read(c.Patiently(), make([]byte, sim.MiB), 0))
		overtaken := make(chan error)
		go func() { overtaken <- client.Write(context.Background(), sim.Pattern(1, ids.BlockSize), 0) }()
		time.Sleep(time.Second)
		later.Write(0, sim.Pattern(2, ids.BlockSize))
		later.Close()
		if err := <-overtaken; !errors.Is(err, nbd.ErrDisconnect) {
			c.Errorf("the write returned %v; want the end of its connection", err)
		}
		later.Read(0, ids.BlockSize)
		_ = client.Close() // The server has hung up.
		c.OK(server.Shutdown(c.Patiently()))
	})
}

func TestCountersOutliveTheirConnectionsForAWhile(t *testing.T) {
	sim.Run(t, 1, func(c *sim.Cluster) {
		v, gateway := c.Create("a", 8*sim.MiB), c.Node("n1").Parts().Gateway
		for range 2 {
			v.Write(0, sim.Pattern(1, 8192))
			v.Read(0, 512)
			v.Close()
			time.Sleep(time.Minute)
		}
		counted := gateway.Meters()[c.Ref("a").Volume]
		if r, w := counted.Read.Load(), counted.Write.Load(); r.Count != 2 || r.Bytes != 1024 || w.Count != 2 || w.Bytes != 16384 {
			c.Errorf("the reads are %+v, and the writes %+v", r, w)
		}
		time.Sleep(5 * time.Minute)
		if left := gateway.Meters(); len(left) != 0 {
			c.Errorf("%d volumes are still counted", len(left))
		}
	})
}
