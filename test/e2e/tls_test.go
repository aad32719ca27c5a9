package e2e

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/nbd"
	"github.com/kelpie/kelpie/test/rig"
)

func withTLS(n *rig.Node) { n.Flags = append(n.Flags, "--nbd-tls") }

// credentials is a directory that kelpie client issue has filled.
type credentials string

func issue(t *testing.T, n *rig.Node, name string, flags ...string) credentials {
	t.Helper()
	dir := filepath.Join(rig.Dir(t), name)
	n.Run(append([]string{"client", "issue", name, "--out", dir}, flags...)...)
	return credentials(dir)
}

// qemuIO returns the command that runs one request of qemu-io on an export.
func (c credentials) qemuIO(address, export, request string, options ...string) []string {
	host, port, _ := net.SplitHostPort(address)
	image := append([]string{"driver=nbd,tls-creds=tls", "host=" + host, "port=" + port, "export=" + export}, options...)
	argv := []string{"qemu-io", "--object", "tls-creds-x509,id=tls,endpoint=client,dir=" + string(c), "--image-opts", strings.Join(image, ","), "-c", request}
	if strings.HasPrefix(request, "read") {
		argv = append(argv, "-r")
	}
	return argv
}

// libnbd returns the command that runs Python with h connected to an export.
func (c credentials) libnbd(address, export, script string) []string {
	return []string{
		"env", "PATH=/usr/bin:/bin", "nbdsh", "-c", "h.set_uri_allow_local_file(True); h.set_strict_mode(0)",
		"-c", fmt.Sprintf("h.connect_uri(%q)", c.uri(address, export)), "-c", script,
	}
}

func (c credentials) uri(address, export string) string {
	return "nbds://" + address + "/" + export + "?tls-certificates=" + string(c)
}

func (c credentials) config(t *testing.T) *tls.Config {
	t.Helper()
	cert, err := tls.LoadX509KeyPair(filepath.Join(string(c), "client-cert.pem"), filepath.Join(string(c), "client-key.pem"))
	rig.Check(t, err)
	authority, err := os.ReadFile(filepath.Join(string(c), "ca-cert.pem"))
	rig.Check(t, err)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(authority)
	return &tls.Config{Certificates: []tls.Certificate{cert}, RootCAs: roots, ServerName: "kelpie"}
}

func dial(t *testing.T, network, address string) net.Conn {
	t.Helper()
	conn, err := net.Dial(network, address)
	rig.Check(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func connectTLS(t *testing.T, n *rig.Node, export string, config *tls.Config) (*nbd.Client, error) {
	t.Helper()
	return nbd.Connect(t.Context(), dial(t, "tcp", n.NBD), export, nbd.ClientOptions{TLS: config})
}

// refusesTLS returns the refusal, which must have the phrase.
func refusesTLS(t *testing.T, n *rig.Node, export string, config *tls.Config, phrase string) string {
	t.Helper()
	_, err := connectTLS(t, n, export, config)
	if err == nil {
		t.Fatalf("%s let the client open %s", n.Name, export)
	}
	rig.Contains(t, err.Error(), phrase)
	return err.Error()
}

func TestQEMUAndLibnbdUseIssuedCertificates(t *testing.T) {
	t.Parallel()
	n := rig.NewCluster(t, 1, withTLS).Nodes[0]
	for _, name := range []string{"a", "b", "secret"} {
		n.Run("volume", "create", name, "1M", "--copies", "1")
	}
	vm, backup := issue(t, n, "vm", "--volumes", "a,b"), issue(t, n, "backup", "--volumes", "a", "--read-only")

	rig.Run(t, vm.qemuIO(n.NBD, "a", "write -P 7 0 4k")...)
	rig.Run(t, vm.qemuIO(n.NBD, "a", "read -P 7 0 4k", "tls-hostname=kelpie")...)
	rig.Try(t, vm.qemuIO(n.NBD, "a", "read 0 4k", "tls-hostname=other")...).Want(t, 1, "does not match the hostname")
	rig.Run(t, vm.libnbd(n.NBD, "b", `h.pwrite(b"\x09" * 512, 0)`)...)
	n.Verify("b", 0, bytes.Repeat([]byte{9}, 512))
	rig.Try(t, vm.qemuIO(n.NBD, "secret", "read 0 4k")...).Want(t, 1, "for no volume of that name")

	listed := rig.Run(t, "nbdinfo", "--list", vm.uri(n.NBD, ""))
	if rig.Contains(t, listed, `export="a"`, `export="b"`); strings.Contains(listed, "secret") {
		t.Errorf("LIST shows a volume that was not granted:\n%s", listed)
	}

	n.Run("snapshot", "create", "a@s")
	rig.Run(t, backup.qemuIO(n.NBD, "a@s", "read -P 7 0 4k")...)
	for _, change := range []string{`h.pwrite(b"x" * 512, 0)`, "h.trim(4096, 0)", "h.zero(4096, 0)"} {
		rig.Try(t, backup.libnbd(n.NBD, "a", change)...).Want(t, 1, "Operation not permitted")
	}
	n.Verify("a", 0, bytes.Repeat([]byte{7}, 4096))

	rig.Try(t, "qemu-img", "info", n.TCPURI("a")).Want(t, 1, "TLS")
	n.Run("client", "revoke", "vm", "--yes")
	rig.Try(t, vm.qemuIO(n.NBD, "a", "read 0 4k")...).Want(t, 1, `client "vm" was revoked`)
}

func TestClientsWithoutTheRightCertificateAreRefused(t *testing.T) {
	t.Parallel()
	n, foreign := rig.NewCluster(t, 1, withTLS).Nodes[0], rig.NewCluster(t, 1).Nodes[0]
	for _, name := range []string{"a", "secret"} {
		n.Run("volume", "create", name, "1M", "--copies", "1")
	}
	foreign.Run("volume", "create", "a", "1M", "--copies", "1")
	vm := issue(t, n, "vm", "--volumes", "a").config(t)
	showing := func(certs ...tls.Certificate) *tls.Config {
		config := vm.Clone()
		config.Certificates = certs
		return config
	}
	refusesTLS(t, n, "a", nil, "TLS")
	refusesTLS(t, n, "a", showing(), "certificate required")
	refusesTLS(t, n, "a", showing(issue(t, foreign, "vm", "--volumes", "a").config(t).Certificates...), "bad certificate")
	refusesTLS(t, n, "a", showing(nodeCertificate(t, n)), "bad certificate")

	n.Run("snapshot", "create", "a@s", "secret@s")
	n.Run("volume", "clone", "a@s", "clone")
	unknown := refusesTLS(t, n, "nothing", vm, "for no volume of that name")
	for _, export := range []string{"secret", "secret@s", "secret@nothing", "clone"} {
		if said := refusesTLS(t, n, export, vm, ""); strings.ReplaceAll(said, export, "nothing") != unknown {
			t.Errorf("%q shows that %s exists, beside %q", said, export, unknown)
		}
	}

	n.Run("volume", "rename", "a", "b")
	n.Run("volume", "create", "a", "1M", "--copies", "1")
	refusesTLS(t, n, "a", vm, "for no volume of that name")
	_, err := connectTLS(t, n, "b", vm)
	rig.Check(t, err)

	n.Run("client", "revoke", "vm", "--yes")
	issue(t, n, "vm", "--volumes", "b")
	refusesTLS(t, n, "b", vm, "revoked")
	refusesTLS(t, n, "b", issue(t, n, "brief", "--volumes", "b", "--ttl", "1ms").config(t), "expired")
}

func TestRevokingCutsConnectionsOnEveryNode(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, 2, withTLS)
	c.Any().Run("volume", "create", "a", "1M", "--copies", "2")
	vm, other := issue(t, c.Any(), "vm", "--volumes", "a").config(t), issue(t, c.Any(), "other", "--volumes", "a").config(t)
	var revoked, spared []*nbd.Client
	for _, n := range c.Nodes {
		first, err := connectTLS(t, n, "a", vm)
		rig.Check(t, err)
		second, err := connectTLS(t, n, "a", other)
		rig.Check(t, err)
		revoked, spared = append(revoked, first), append(spared, second)
	}
	rig.Check(t, revoked[1].Write(t.Context(), rig.Pattern(1, 4096), 0))
	rig.Contains(t, rig.JSON[api.VolumeInfo](c.Any(), "volume", "info", "a").Writer.Client, "client vm at 127.")

	c.Any().Run("client", "revoke", "vm", "--yes")
	for i := range c.Nodes {
		rig.Await(t, "the connection to be cut", func() bool { return errors.Is(revoked[i].Flush(t.Context()), nbd.ErrDisconnect) })
		rig.Check(t, spared[i].Read(t.Context(), make([]byte, 4096), 0))
	}
}

func TestClientCommands(t *testing.T) {
	t.Parallel()
	n := rig.NewCluster(t, 1).Nodes[0]
	n.Run("volume", "create", "a", "1M", "--copies", "1")
	n.Run("volume", "create", "b", "1M", "--copies", "1")
	taken, out := string(issue(t, n, "vm", "--volumes", "b, a,b", "--read-only", "--ttl", "7d")), filepath.Join(rig.Dir(t), "out")
	before := rig.Run(t, "cat", filepath.Join(taken, "client-key.pem"))

	for says, args := range map[string][]string{
		`already a client named "vm"`: {"issue", "vm", "--volumes", "a", "--out", out},
		`no volume named "c"`:         {"issue", "x", "--volumes", "a,c", "--out", out},
		"exists already":              {"issue", "x", "--volumes", "a", "--out", taken},
		"cannot use --out":            {"issue", "x", "--volumes", "a", "--out", filepath.Join(taken, "ca-cert.pem")},
		`no client named "x"`:         {"revoke", "x", "--yes"},
	} {
		n.Try(append([]string{"client"}, args...)...).Want(t, 1, says)
	}
	for says, args := range map[string][]string{
		"--volumes and --out":     {"issue", "x", "--out", out},
		"not a valid client name": {"issue", "x y", "--volumes", "a", "--out", out},
		"not a valid volume name": {"issue", "x", "--volumes", "a,", "--out", out},
		"is a snapshot":           {"issue", "x", "--volumes", "a@s", "--out", out},
		"--ttl cannot be 0":       {"issue", "x", "--volumes", "a", "--out", out, "--ttl", "0"},
		"Add --yes":               {"revoke", "vm"},
	} {
		n.Try(append([]string{"client"}, args...)...).Want(t, 2, says)
	}
	if _, err := os.Stat(out); err == nil || rig.Run(t, "cat", filepath.Join(taken, "client-key.pem")) != before {
		t.Error("a command that was refused has changed files")
	}

	rig.Contains(t, n.Run("client", "list"), "vm read-only", "a,b")
	n.Run("volume", "delete", "a", "--yes")
	if list := rig.JSON[[]api.Grant](n, "client", "list"); len(list) != 1 || !slices.Equal(list[0].Volumes, []string{"b"}) {
		t.Errorf("the clients are %+v", list)
	}
}

// The nodes have a network of their own, so that nothing is exposed.
func TestNBDWithTLSMayLeaveLoopback(t *testing.T) {
	t.Parallel()
	network := rig.NewNetwork(t)
	n := rig.NewCluster(t, 1, network.Attach, withTLS, func(n *rig.Node) { n.NBD = "0.0.0.0:10809" }).Nodes[0]
	neighbour := rig.NewNode(t, "n2")
	network.Attach(neighbour)
	host, _, _ := net.SplitHostPort(n.Listen)
	n.Run("volume", "create", "a", "1M", "--copies", "1")
	vm := issue(t, n, "vm", "--volumes", "a")
	rig.Run(t, slices.Concat(neighbour.Wrapper, vm.qemuIO(host+":10809", "a", "write -P 7 0 512"))...)
	rig.Run(t, slices.Concat(n.Wrapper, vm.qemuIO("127.0.0.1:10809", "a", "read -P 7 0 512"))...)
}
