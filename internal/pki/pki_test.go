package pki

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"log/slog"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got error %v, want one with %q", err, text)
	}
}

func newIdentity(node ids.Node) (Authority, Identity) {
	authority, key := must(NewAuthority(1)), must(NewKey())
	return authority, Identity{1, node, key, must(authority.Issue(node, key.Public())), authority.Cert, nil}
}

func TestVerifyAcceptsOnlyTheAuthoritysOwnNodes(t *testing.T) {
	authority, id := newIdentity(1<<32 - 1)
	if peer := must(Verify(authority.Cert, id.Cert)); peer.Node != id.Node || !bytes.Equal(peer.PublicKey, id.Key.Public()) {
		t.Errorf("got %+v", peer)
	}
	_, twin := newIdentity(id.Node) // Its authority has the same name.
	for text, cert := range map[string][]byte{
		"another cluster": twin.Cert,
		"not a node's":    authority.Cert,
		"damaged":         id.Cert[1:],
	} {
		_, err := Verify(authority.Cert, cert)
		wantError(t, err, text)
	}
}

func TestDatesAreNotJudged(t *testing.T) {
	authority, id := newIdentity(1)
	for _, year := range []int{1971, 9000} {
		leaf := template("node 1")
		leaf.NotBefore = time.Date(year, 1, 1, 0, 0, 0, 0, time.UTC)
		leaf.NotAfter = leaf.NotBefore
		cert := must(sign(leaf, id.Key.Public(), must(parseAuthority(authority.Cert)), authority.Key))
		if _, err := Verify(authority.Cert, cert); err != nil {
			t.Error(err)
		}
	}
}

func TestIssueRefusesBadKeys(t *testing.T) {
	authority, id := newIdentity(1)
	_, err := authority.Issue(2, []byte("short"))
	wantError(t, err, "32 bytes, not 5")
	_, err = Authority{Cert: authority.Cert}.Issue(2, id.Key.Public())
	wantError(t, err, "key is damaged")
}

func TestIdentitySurvivesJSONAndItsPartsMustMatch(t *testing.T) {
	_, id := newIdentity(3)
	var stored Identity
	if err := json.Unmarshal(must(json.Marshal(id)), &stored); err != nil || !reflect.DeepEqual(stored, id) {
		t.Fatalf("got %+v, %v", stored, err)
	}
	must(stored.Certificate())
	for text, spoil := range map[string]func(*Identity){
		"for node 3, not node 4": func(id *Identity) { id.Node = 4 },
		"another key":            func(id *Identity) { id.Key = must(NewKey()) },
		"key is damaged":         func(id *Identity) { id.Key = id.Key[1:] },
		"another cluster":        func(id *Identity) { id.Authority = must(NewAuthority(2)).Cert },
	} {
		spoilt := id
		spoil(&spoilt)
		_, err := spoilt.Certificate()
		wantError(t, err, text)
	}
}

func TestSecretsAreNeverShown(t *testing.T) {
	authority, id := newIdentity(3)
	token := Token{Secret: id.Key}
	var shown bytes.Buffer
	for _, v := range []any{id, &id, id.Key, authority} {
		fmt.Fprintf(&shown, "%v %+v %#v %s %x %d", v, v, v, v, v, v)
	}
	for _, handler := range []slog.Handler{slog.NewJSONHandler(&shown, nil), slog.NewTextHandler(&shown, nil)} {
		slog.New(handler).Info("", "id", id, "key", id.Key, "authority", authority, "token", token)
	}
	secrets := []string{token.String()}
	for _, key := range [][]byte{id.Key, authority.Key} {
		secrets = append(secrets, string(key), fmt.Sprintf("%d", key), fmt.Sprintf("%x", key), base64.StdEncoding.EncodeToString(key))
	}
	for _, secret := range secrets {
		if strings.Contains(shown.String(), secret) {
			t.Errorf("%q is shown", secret)
		}
	}
}
