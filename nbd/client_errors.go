package nbd

import (
	"errors"
	"strings"
)

// replyError is an error that a server sent, over a connection that still works.
type replyError struct {
	kind    error
	message string
}

func newReplyError(kind error, message []byte) error {
	return replyError{kind, wireText(string(message), maxString)}
}

func (e replyError) Unwrap() error { return e.kind }

func (e replyError) Error() string {
	switch kind := e.kind.Error(); {
	case e.message == "":
		return kind
	case strings.Contains(e.message, kind):
		return e.message
	default:
		return e.message + ": " + kind
	}
}

func isReply(err error) bool { return errors.As(err, new(replyError)) }

// errorOfNumber takes an unknown number for ErrInvalid, as the protocol asks.
func errorOfNumber(number uint32) error {
	if e := Errno(number); e.known() {
		return e
	}
	return ErrInvalid
}

func errorOfRefusal(reply uint32) error {
	switch reply {
	case repErrUnknown:
		return ErrNotFound
	case repErrPolicy, repErrTLSReqd:
		return ErrPermission
	case repErrUnsup:
		return ErrNotSupported
	case repErrShutdown:
		return ErrShutdown
	}
	return ErrInvalid
}
