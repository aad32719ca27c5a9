package pki

import (
	"encoding/base32"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"log/slog"
	"strconv"
	"strings"
)

const (
	tokenPrefix  = "kelpie"
	tokenVersion = 1
)

var (
	// Letters and digits alone pass through a shell, and select with one click.
	tokenEncoding = base32.NewEncoding("abcdefghijklmnopqrstuvwxyz234567").WithPadding(base32.NoPadding)

	errNotToken     = errors.New("this is not a join token: get one with `kelpie cluster token` on a node of the cluster")
	errDamagedToken = errors.New("the join token is cut short or mistyped: copy all of it again")
)

// Token lets a new node find a cluster, recognise it, and be let in.
type Token struct {
	Addresses   []string // Of nodes to ask.
	Fingerprint []byte   // Of the cluster's authority.
	Secret      []byte
}

// String returns the token, secret included, as one word that needs no quotes.
func (t Token) String() string {
	raw := appendField(appendField(nil, t.Fingerprint), t.Secret)
	for _, address := range t.Addresses {
		raw = appendField(raw, []byte(address))
	}
	raw = binary.LittleEndian.AppendUint32(raw, crc32.ChecksumIEEE(raw))
	return fmt.Sprintf("%s%d_%s", tokenPrefix, tokenVersion, tokenEncoding.EncodeToString(raw))
}

// LogValue keeps the secret out of logs.
func (Token) LogValue() slog.Value { return slog.StringValue(hidden) }

// ParseToken reads what Token.String wrote. Its errors do not quote the token.
func ParseToken(s string) (Token, error) {
	s = strings.TrimSpace(s)
	label, text, _ := strings.Cut(s, "_")
	number, labelled := strings.CutPrefix(label, tokenPrefix)
	version, err := strconv.Atoi(number)
	if !labelled || err != nil {
		return Token{}, errNotToken
	}
	if version > tokenVersion {
		return Token{}, fmt.Errorf("the join token has format %d and this release reads format %d: upgrade Kelpie on this node",
			version, tokenVersion)
	}
	raw, err := tokenEncoding.DecodeString(text)
	if err != nil || len(raw) < crc32.Size {
		return Token{}, errDamagedToken
	}
	// Writing the token out again checks the checksum and all else at once.
	t := decodeToken(raw[:len(raw)-crc32.Size])
	if t.String() != s {
		return Token{}, errDamagedToken
	}
	return t, nil
}

func decodeToken(raw []byte) (t Token) {
	t.Fingerprint, raw = cutField(raw)
	t.Secret, raw = cutField(raw)
	for len(raw) > 0 {
		var address []byte
		address, raw = cutField(raw)
		t.Addresses = append(t.Addresses, string(address))
	}
	return t
}

func appendField(raw, field []byte) []byte {
	return append(binary.AppendUvarint(raw, uint64(len(field))), field...)
}

// cutField returns nothing if raw does not start with a whole field.
func cutField(raw []byte) (field, rest []byte) {
	size, n := binary.Uvarint(raw)
	if n <= 0 || size > uint64(len(raw)-n) {
		return nil, nil
	}
	raw = raw[n:]
	return raw[:size:size], raw[size:]
}
