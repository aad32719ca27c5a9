package catalog

import (
	"errors"
	"fmt"
)

// Cause classifies a Refusal.
type Cause string

// The causes of refusals.
const (
	Invalid  Cause = "invalid"   // The command could never be applied.
	NotFound Cause = "not-found" // It names something that does not exist.
	Conflict Cause = "conflict"  // The present state forbids it.
	Outdated Cause = "outdated"  // It was made from an older state: look again.
)

// Refusal says why a command changed nothing. Its message is for the operator:
// a line with the cause, and often a second with what to do.
type Refusal struct {
	Cause   Cause
	Message string
}

func (r *Refusal) Error() string { return r.Message }

// Refused reports whether err is a Refusal with this cause.
func Refused(err error, cause Cause) bool {
	var r *Refusal
	return errors.As(err, &r) && r.Cause == cause
}

func refuse(cause Cause, format string, args ...any) error {
	return &Refusal{Cause: cause, Message: fmt.Sprintf(format, args...)}
}
