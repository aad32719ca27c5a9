package e2e

import (
	"bytes"
	"crypto/tls"
	"encoding/json"
	"os"
	"path/filepath"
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
