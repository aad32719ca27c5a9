package e2e

import (
	"bytes"
	"crypto/tls"
	"encoding/base64"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/kelpie/kelpie/internal/pki"
	"github.com/kelpie/kelpie/test/rig"
)

// identityOf reads the node file of a member.
func identityOf(t *testing.T, n *rig.Node) pki.Identity {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(n.Dir, "node"))
	rig.Check(t, err)
	_, body, _ := bytes.Cut(data, []byte("\n"))
	var record struct{ Identity pki.Identity }
	rig.Check(t, json.Unmarshal(body, &record))
	return record.Identity
}

func nodeCertificate(t *testing.T, n *rig.Node) tls.Certificate {
	t.Helper()
	cert, err := identityOf(t, n).Certificate()
	rig.Check(t, err)
	return cert
}

func TestOnlyALiveTokenOfThisClusterLetsANodeIn(t *testing.T) {
	t.Parallel()
	c, joiner := rig.NewCluster(t, 1), rig.NewNode(t, "n2")
	joiner.Start()
	good := c.Token()
	spoilt := func(spoil func(*pki.Token)) string {
		token, err := pki.ParseToken(good)
		rig.Check(t, err)
		spoil(&token)
		return token.String()
	}
	expired := strings.TrimSpace(c.Any().Run("cluster", "token", "--ttl", "1ms"))
	joiner.Try("cluster", "join", expired).Want(t, 1, "wrong or has expired")
	joiner.Try("cluster", "join", spoilt(func(token *pki.Token) { token.Secret[0]++ })).Want(t, 1, "wrong or has expired")
	joiner.Try("cluster", "join", spoilt(func(token *pki.Token) { token.Fingerprint[0]++ })).Want(t, 1, "not of the cluster")
	if nodes := c.Any().Status().Nodes; len(nodes) != 1 {
		t.Fatalf("the nodes are %+v", nodes)
	}
	joiner.Run("cluster", "join", good)
}

func TestSecretsStayInPrivateFiles(t *testing.T) {
	t.Parallel()
	c, joiner := rig.NewCluster(t, 1, withTLS), rig.NewNode(t, "n2")
	n, token := c.Any(), c.Token()
	joiner.Start()
	joiner.Run("cluster", "join", token)
	n.Run("volume", "create", "a", "1M", "--copies", "1")
	out := filepath.Join(rig.Dir(t), "vm")
	shown := n.Run("client", "issue", "vm", "--volumes", "a", "--out", out, "--json")
	refusesTLS(t, n, "b", credentials(out).config(t), "for no volume")
	shown += n.Run("status", "--json") + n.Run("client", "list", "--json") + n.Run("node", "list", "--json") + n.Output() + joiner.Output()

	clientKey := strings.Split(rig.Run(t, "cat", filepath.Join(out, "client-key.pem")), "\n")[1]
	// Every Ed25519 key starts alike, so this finds the authority's too.
	anyKey := base64.StdEncoding.EncodeToString(identityOf(t, n).Key[:15])
	if !strings.HasPrefix(clientKey, anyKey) {
		t.Fatalf("keys do not all start with %s", anyKey)
	}
	if strings.Contains(shown, anyKey) || strings.Contains(shown, token) {
		t.Errorf("a secret is in:\n%s", shown)
	}
	holders := strings.Fields(rig.Run(t, "grep", "-rlF", "--devices=skip", anyKey, n.Dir, joiner.Dir, out))
	for _, path := range holders {
		if info, err := os.Stat(path); err == nil && info.Mode() != 0o600 {
			t.Errorf("%s has a key, and the mode %v", path, info.Mode())
		}
	}
	if len(holders) < 5 {
		t.Errorf("two node files, two catalogs and a client have keys, but only these were found: %q", holders)
	}
}
