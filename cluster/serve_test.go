package cluster

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/kelpie/kelpie/api"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newConfig(t *testing.T) Config {
	home, err := os.MkdirTemp("", "kelpie") // That of t.TempDir is too long for sockets.
	check(t, err)
	t.Cleanup(func() { check(t, os.RemoveAll(home)) })
	dir := filepath.Join(home, "lib", "node")
	return Config{Dir: dir, Name: "n1", Listen: "127.0.0.1:0", Disks: []Disk{{filepath.Join(dir, "data"), minDiskSize}}}
}

// run serves a cluster of one node until stop, and returns the node's address.
func run(t *testing.T, c Config) (address string, stop func()) {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	var serving sync.WaitGroup
	serving.Go(func() {
		defer cancel()
		if err := Serve(ctx, c); err != nil {
			t.Error(err)
		}
	})
	stop = func() { cancel(); serving.Wait() }
	t.Cleanup(stop)
	client := api.Client{Dir: c.Dir, Patience: time.Minute}
	if _, err := api.InitCluster.Call(ctx, client, api.None{}); err != nil && !strings.Contains(err.Error(), "already a member") {
		t.Fatal(err)
	}
	status, err := client.AwaitRest(ctx, time.Minute, func(api.Status) {})
	check(t, err)
	return status.Nodes[0].Address, stop
}

func TestOnlyTheNBDSocketIsOpenToOthers(t *testing.T) {
	for _, mask := range []int{0, 0o077} {
		c, group := newConfig(t), os.Getegid()
		if os.Geteuid() == 0 {
			group = 4242
		}
		c.SocketGroup = strconv.Itoa(group)
		before := syscall.Umask(mask)
		_, stop := run(t, c)
		syscall.Umask(before)

		open := map[string]fs.FileMode{filepath.Dir(c.Dir): 0o711, c.Dir: 0o711, nbdSocketPath(c.Dir): 0o660}
		check(t, filepath.Walk(filepath.Dir(c.Dir), func(path string, info fs.FileInfo, err error) error {
			if err == nil && info.Mode()&0o077 != open[path]&0o077 {
				t.Errorf("with umask %o, %s has mode %v", mask, path, info.Mode())
			}
			return err
		}))
		var st syscall.Stat_t
		if check(t, syscall.Stat(nbdSocketPath(c.Dir), &st)); int(st.Gid) != group {
			t.Errorf("the NBD socket has group %d", st.Gid)
		}
		stop()
	}
}

func TestPrivateDirectoryIsMadePassableForTheGroup(t *testing.T) {
	c := newConfig(t)
	c.SocketGroup = strconv.Itoa(os.Getegid())
	check(t, os.MkdirAll(c.Dir, 0o700))
	run(t, c)
	if info, err := os.Stat(c.Dir); err != nil || info.Mode().Perm() != 0o711 {
		t.Fatalf("the directory is %v, %v", info.Mode(), err)
	}
}

func TestPickedPortIsKeptWhileItIsFree(t *testing.T) {
	c := newConfig(t)
	first, stop := run(t, c)
	stop()
	var p premises
	check(t, p.reserve(c))
	if again := p.peers.advertised.String(); again != first {
		t.Errorf("the node moved from %s to %s", first, again)
	}
	p.dir.unlock()
	defer p.peers.Close()

	var q premises
	check(t, q.reserve(c))
	if q.peers.advertised.String() == first {
		t.Errorf("two listeners have %s", first)
	}
	check(t, q.vacate(true))
}

func TestStaleSocketsAreReplacedAndOtherFilesAreNot(t *testing.T) {
	c := newConfig(t)
	check(t, os.MkdirAll(c.Dir, 0o700))
	check(t, unix.Mknod(api.SocketPath(c.Dir), unix.S_IFSOCK|0o600, 0))
	check(t, os.WriteFile(nbdSocketPath(c.Dir), []byte("precious"), 0o600))
	if err := Serve(t.Context(), c); err == nil || !strings.Contains(err.Error(), "not a socket") {
		t.Fatal(err)
	}
	check(t, os.Remove(nbdSocketPath(c.Dir)))
	_, stop := run(t, c)
	stop()
	if _, err := os.Lstat(api.SocketPath(c.Dir)); !errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("the admin socket was left behind: %v", err)
	}
}

func TestDeadTCPClientIsNoticedSoon(t *testing.T) {
	l, err := listenForClients(Config{NBD: "localhost:0"})
	check(t, err)
	defer l.Close()
	client, err := net.Dial("tcp", l.Addr().String())
	check(t, err)
	defer client.Close()
	conn, err := l.Accept()
	check(t, err)
	defer conn.Close()
	raw, err := conn.(*net.TCPConn).SyscallConn()
	check(t, err)
	check(t, raw.Control(func(fd uintptr) {
		for option, want := range map[int]int{unix.TCP_KEEPIDLE: 2, unix.TCP_KEEPINTVL: 2, unix.TCP_USER_TIMEOUT: 10_000} {
			if got, err := unix.GetsockoptInt(int(fd), unix.IPPROTO_TCP, option); got != want {
				t.Errorf("TCP option %d is %d, not %d (%v)", option, got, want, err)
			}
		}
	}))
}
