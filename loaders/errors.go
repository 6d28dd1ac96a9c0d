package loaders

import (
	"errors"
	"strings"
	"time"
)

// A loader's error is retried with backoff unless it is, or wraps, one of these.
var (
	// ErrNotFound says that the ref does not exist at the source. From
	// Entity.Get it deletes the record; from any other loader it never does.
	ErrNotFound = errors.New("not found")
	// ErrUnreachable says that no connection could be made. It is retried, but
	// the other refs of the step are not each tried in turn.
	ErrUnreachable = errors.New("source unreachable")
	// ErrDenied says that the source refuses the credentials. It ends the step.
	ErrDenied = errors.New("credentials refused")
	// ErrPermanent says that the same request would fail again. See [Permanent].
	ErrPermanent = errors.New("permanent failure")
)

// Permanent returns an error with err's text that is not retried in this run.
func Permanent(err error) error {
	if err == nil {
		return nil
	}
	return permanentError{err}
}

type permanentError struct{ error }

func (e permanentError) Unwrap() []error { return []error{e.error, ErrPermanent} }

// RateLimitError pauses the source for the whole fleet. The request is made
// again afterwards and spends no attempt. While no request succeeds, each further
// one pauses for twice as long, until the run ends with the last as its cause.
type RateLimitError struct {
	Until time.Time
}

func (e *RateLimitError) Error() string {
	return "rate limited until " + e.Until.UTC().Format(time.RFC3339)
}

// DefinitionError is a mistake in a source's definition.
type DefinitionError struct {
	// Path holds the keys that lead to the mistake from the source, as they are
	// in freshet.yaml: for example entities, users, list, path.
	Path []string
	// Problem says what is wrong and how to fix it.
	Problem string
}

func (e *DefinitionError) Error() string {
	if len(e.Path) == 0 {
		return e.Problem
	}
	return strings.Join(e.Path, ".") + ": " + e.Problem
}
