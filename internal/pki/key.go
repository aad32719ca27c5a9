// Package pki makes and checks what nodes and NBD clients prove themselves with:
// keys, the cluster's certificate authority, certificates and join tokens.
package pki

import (
	"crypto/ed25519"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"log/slog"
)

const hidden = "(hidden)"

var errDamagedKey = errors.New("the private key is damaged, or is not an Ed25519 key")

// Key is a private Ed25519 key in PKCS #8 form. JSON holds it in full; fmt and
// slog do not show it.
type Key []byte

// NewKey returns a random key.
func NewKey() (Key, error) {
	_, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, fmt.Errorf("make a key: %w", err)
	}
	return x509.MarshalPKCS8PrivateKey(private)
}

// Public returns the 32 bytes of the public key, or nil if k is damaged.
func (k Key) Public() []byte {
	private, err := k.private()
	if err != nil {
		return nil
	}
	return private.Public().(ed25519.PublicKey)
}

// Format hides the key from every verb of package fmt.
func (Key) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, hidden) }

// LogValue hides the key from package slog.
func (Key) LogValue() slog.Value { return slog.StringValue(hidden) }

func (k Key) private() (ed25519.PrivateKey, error) {
	parsed, err := x509.ParsePKCS8PrivateKey(k)
	private, ok := parsed.(ed25519.PrivateKey)
	if err != nil || !ok {
		return nil, errDamagedKey
	}
	return private, nil
}
