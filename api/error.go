package api

import (
	"errors"
	"fmt"
)

// Cause classifies an Error.
type Cause string

// The causes of errors.
const (
	Invalid     Cause = "invalid"     // The request could never succeed.
	NotFound    Cause = "not-found"   // It names something that does not exist.
	Conflict    Cause = "conflict"    // The present state forbids it.
	Unconfirmed Cause = "unconfirmed" // It would destroy data, and does not say that it may.
	NotMember   Cause = "not-member"  // The node is in no cluster yet.
	NoQuorum    Cause = "no-quorum"   // The catalog cannot be changed now.
	Failed      Cause = "failed"      // Anything else.

	// The client reports these.
	NoNode   Cause = "no-node"   // Nothing listens on the socket.
	NoAnswer Cause = "no-answer" // The node took the request, and then froze or died.
)

// Error is the body of every answer but 200 OK. Its message is for the
// operator: a line with the cause, and often a second with what to do.
type Error struct {
	Cause   Cause  `json:"cause"`
	Message string `json:"message"`
}

// Errorf returns an *Error.
func Errorf(cause Cause, format string, args ...any) error {
	return &Error{Cause: cause, Message: fmt.Sprintf(format, args...)}
}

func (e *Error) Error() string { return e.Message }

// Is reports whether err is an *Error with this cause.
func Is(err error, cause Cause) bool {
	var e *Error
	return errors.As(err, &e) && e.Cause == cause
}
