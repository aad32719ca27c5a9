package nbd

import (
	"bytes"
	"context"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// tool prepares a program, which is killed when the test ends or takes too long.
func tool(t *testing.T, name string, args ...string) *exec.Cmd {
	t.Helper()
	if _, err := exec.LookPath(name); err != nil && os.Getenv("CI") == "true" {
		t.Fatal(err)
	} else if err != nil {
		t.Skip(err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	t.Cleanup(cancel)
	return exec.CommandContext(ctx, name, args...)
}

func run(t *testing.T, name string, args ...string) string {
	t.Helper()
	out, err := tool(t, name, args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", name, err, out)
	}
	return string(out)
}

// wantText checks that out has each of the phrases, however it is spaced.
func wantText(t *testing.T, out string, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(strings.Join(strings.Fields(out), " "), phrase) {
			t.Fatalf("%q is missing from:\n%s", phrase, out)
		}
	}
}

func uri(path string) string { return "nbd+unix:///disk?socket=" + path }

func TestNbdinfo(t *testing.T) {
	m := newMemory(mib)
	m.export.MultiConn, m.export.Description = true, "a disk"
	m.pages[1] = pattern(1, pageSize)
	path := serveUnix(t, &Server{Backend: m})
	wantText(t, run(t, "nbdinfo", "--list", uri(path)),
		`export="disk"`, "export-size: 1048576", BaseAllocation, dirtyContext,
		"is_read_only: false", "can_cache: true", "can_df: true", "can_fast_zero: true", "can_flush: true",
		"can_fua: true", "can_multi_conn: true", "can_trim: true", "can_zero: true",
		"block_size_minimum: 512", "block_size_preferred: 4096", "block_size_maximum: 33554432")
	wantText(t, run(t, "nbdinfo", uri(path)), "description: a disk")
	wantText(t, run(t, "nbdinfo", "--map", uri(path)), "0 4096 3 hole,zero 4096 4096 0 data 8192 1040384 3 hole,zero")
}

func TestNbdcopyInAndOut(t *testing.T) {
	want := pack(pattern(1, 5*mib), make([]byte, 6*mib), pattern(2, 5*mib))
	m, dir := newMemory(16*mib), t.TempDir()
	m.export.MultiConn = true
	m.pages[8*mib/pageSize] = pattern(3, pageSize)
	path, in, out := serveUnix(t, &Server{Backend: m}), filepath.Join(dir, "in"), filepath.Join(dir, "out")
	must(t, os.WriteFile(in, want, 0o600))
	run(t, "nbdcopy", "--flush", in, uri(path))
	run(t, "nbdcopy", uri(path), out)
	got, err := os.ReadFile(out)
	must(t, err)
	wantEqual(t, "the copy is the same", bytes.Equal(got, want), true)
}

func qemuIO(target []string, commands ...string) []string {
	var args []string
	for _, c := range commands {
		args = append(args, "-c", c)
	}
	return append(args, target...)
}

func TestQemuIO(t *testing.T) {
	path := serveUnix(t, &Server{Backend: newMemory(8 << 30)})
	out := run(t, "qemu-io", qemuIO([]string{"-f", "raw", uri(path)},
		"write -P 1 0 40M", "write -f -P 2 1001 77", "write -z -u -n 1M 1M", "write -z 3M 1M", "discard 32M 2047M", "flush",
		"read -P 1 0 1001", "read -P 2 1001 77", "read -P 0 1M 1M", "read -P 0 3M 1M", "read -P 1 4M 28M", "read -P 0 32M 8M")...)
	wantText(t, out, "read 8388608/8388608")
	wantText(t, run(t, "qemu-img", "map", "--output=json", "-f", "raw", uri(path)), `"start": 4194304, "length": 29360128`)
}

func TestQemuSurvivesTheLongestErrorMessage(t *testing.T) {
	m := newMemory(mib)
	m.fail("write", fmt.Errorf("%s: %w", strings.Repeat("x", 5000), ErrNoSpace))
	target := []string{"-f", "raw", uri(serveUnix(t, &Server{Backend: m}))}
	out, _ := tool(t, "qemu-io", qemuIO(target, "write 0 512", "read -P 0 0 512")...).CombinedOutput()
	wantText(t, string(out), "write failed: No space left on device", "read 512/512")
}

func TestQemuResendsAfterErrDisconnect(t *testing.T) {
	m := newMemory(mib)
	m.before = func(_ context.Context, o op) error {
		if o.name == "write" && len(m.calls()) == 1 {
			return ErrDisconnect
		}
		return nil
	}
	target := "driver=nbd,export=disk,reconnect-delay=60,server.type=unix,server.path=" + serveUnix(t, &Server{Backend: m})
	out := run(t, "qemu-io", qemuIO([]string{"--image-opts", target}, "write -P 7 0 512", "read -P 7 0 512")...)
	wantText(t, out, "wrote 512/512", "read 512/512")
	wantEqual(t, "the second request", m.calls()[1], m.calls()[0])
}

func TestQemuShowsTheConnectionLimit(t *testing.T) {
	path := serveUnix(t, &Server{Backend: newMemory(mib), MaxConns: 1})
	connect(t, dialUnix(t, path), ClientOptions{})
	out, _ := tool(t, "qemu-img", "info", uri(path)).CombinedOutput()
	wantText(t, string(out), "limit of 1 connections")
}

func TestQemuOverTLS(t *testing.T) {
	config, dir := mutualTLS(t), t.TempDir()
	key, err := x509.MarshalPKCS8PrivateKey(config.Certificates[0].PrivateKey)
	must(t, err)
	cert := &pem.Block{Type: "CERTIFICATE", Bytes: config.Certificates[0].Certificate[0]}
	for name, block := range map[string]*pem.Block{"ca-cert": cert, "client-cert": cert, "client-key": {Type: "PRIVATE KEY", Bytes: key}} {
		must(t, os.WriteFile(filepath.Join(dir, name+".pem"), pem.EncodeToMemory(block), 0o600))
	}
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	serve(t, &Server{Backend: newMemory(mib)}, l, config)
	target := []string{
		"--object", "tls-creds-x509,id=tls,endpoint=client,sanity-check=off,dir=" + dir, "--image-opts",
		fmt.Sprint("driver=nbd,export=disk,tls-creds=tls,tls-hostname=localhost,host=127.0.0.1,port=", l.Addr().(*net.TCPAddr).Port),
	}
	wantText(t, run(t, "qemu-io", qemuIO(target, "write -P 7 0 1M", "read -P 7 0 1M")...), "read 1048576/1048576")
}

// startQemuNBD serves an image, and returns the path of the socket. The socket is
// made here and inherited, so there is nothing to wait for.
func startQemuNBD(t *testing.T, image string) string {
	path := filepath.Join(shortTempDir(t), "s")
	l, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	must(t, err)
	l.SetUnlinkOnClose(false)
	defer l.Close()
	socket, err := l.File()
	must(t, err)
	defer socket.Close()
	program := tool(t, "qemu-nbd").Path
	server := tool(t, "sh", "-c", `LISTEN_PID=$$ LISTEN_FDS=1 exec "$@"`, "sh",
		program, "--persistent", "--format=qcow2", "--discard=unmap", "--allocation-depth", "-x", "disk", "-D", "an image", image)
	server.ExtraFiles, server.Stderr = []*os.File{socket}, t.Output()
	must(t, server.Start())
	t.Cleanup(func() { _ = server.Wait() })
	return path
}

func TestClientAgainstQemuNBD(t *testing.T) {
	const depth = "qemu:allocation-depth"
	image, ctx := filepath.Join(t.TempDir(), "image"), t.Context()
	run(t, "qemu-img", "create", "-f", "qcow2", image, "5G")
	path := startQemuNBD(t, image)
	names, err := List(ctx, dialUnix(t, path), ClientOptions{})
	must(t, err)
	wantEqual(t, "names", fmt.Sprint(names), "[disk]")
	_, err = Connect(ctx, dialUnix(t, path), "other", ClientOptions{})
	wantError(t, err, ErrNotFound)

	c := connect(t, dialUnix(t, path), ClientOptions{Contexts: []string{depth}})
	wantEqual(t, "export", fmt.Sprint(c.Export()), fmt.Sprint(Export{Size: 5 << 30, Description: "an image", Contexts: []string{depth}}))
	want, got := pattern(1, 4*mib), pattern(2, 4*mib)
	must(t, c.Write(ctx, want[:77], 0))
	must(t, c.Write(ctx, want[77:], 77))
	must(t, c.Zero(ctx, mib, mib, Fast))
	must(t, c.Trim(ctx, 3*mib, 5<<30-3*mib))
	must(t, c.Cache(ctx, 0, mib))
	must(t, c.Flush(ctx))
	clear(want[mib : 2*mib])
	clear(want[3*mib:])
	must(t, c.Read(ctx, got, 0))
	wantEqual(t, "the data is back", bytes.Equal(got, want), true)

	extents, err := c.Extents(ctx, BaseAllocation, 0, 4*mib)
	must(t, err)
	wantEqual(t, "extents", fmt.Sprint(extents), fmt.Sprint([]Extent{{mib, 0}, {mib, 3}, {mib, 0}, {mib, 3}}))
	extents, err = c.Extents(ctx, depth, 0, mib)
	must(t, err)
	wantEqual(t, "depth", fmt.Sprint(extents), fmt.Sprint([]Extent{{mib, 1}}))
	must(t, c.Close())
}
