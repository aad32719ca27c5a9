package nbd

import (
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"
)

// Errno is an error number of the protocol. Test for one with [errors.Is].
type Errno uint32

// The error numbers of the protocol.
const (
	ErrPermission   Errno = 1
	ErrIO           Errno = 5
	ErrNoMemory     Errno = 12
	ErrInvalid      Errno = 22
	ErrNoSpace      Errno = 28
	ErrOverflow     Errno = 75
	ErrNotSupported Errno = 95
	ErrShutdown     Errno = 108
)

var (
	// ErrNotFound means that no export of the given name is available.
	ErrNotFound = errors.New("export not found")

	// ErrDisconnect means that a request gets no reply, because its connection
	// ends. A Device returns it to close the connection. A Client returns it once
	// the connection is gone, and the request may or may not have taken effect.
	ErrDisconnect = errors.New("disconnected")

	errProtocol = errors.New("protocol violation")
)

var errnoText = map[Errno]string{
	ErrPermission:   "operation not permitted",
	ErrIO:           "input/output error",
	ErrNoMemory:     "out of memory",
	ErrInvalid:      "invalid argument",
	ErrNoSpace:      "no space left on device",
	ErrOverflow:     "request too large",
	ErrNotSupported: "operation not supported",
	ErrShutdown:     "server is shutting down",
}

// Error describes e.
func (e Errno) Error() string {
	if text, ok := errnoText[e]; ok {
		return text
	}
	return fmt.Sprintf("NBD error %d", uint32(e))
}

func (e Errno) known() bool { return errnoText[e] != "" }

// errnoOf returns the number that reports err. It is never 0, which is success.
func errnoOf(err error) Errno {
	if e, ok := errors.AsType[Errno](err); ok && e.known() {
		return e
	}
	return ErrIO
}

func violation(format string, args ...any) error {
	return fmt.Errorf("%w: %s", errProtocol, fmt.Sprintf(format, args...))
}

// wireText makes s a string of the protocol: UTF-8 without NUL, within limit bytes.
func wireText(s string, limit int) string {
	s = strings.ReplaceAll(strings.ToValidUTF8(s, "?"), "\x00", "?")
	if len(s) <= limit {
		return s
	}
	for !utf8.RuneStart(s[limit]) {
		limit--
	}
	return s[:limit]
}
