// Package mistake holds the errors that are the caller's own: a 4xx, or exit 2.
package mistake

import (
	"fmt"
	"strings"
)

// UnknownError says that a source, entity, field or record does not exist.
type UnknownError struct {
	Kind, Name string
	// Known holds the names that do exist.
	Known []string
}

func (e *UnknownError) Error() string {
	const shown = 20
	message := fmt.Sprintf("unknown %s %q", e.Kind, e.Name)
	switch {
	case len(e.Known) > shown:
		message += " (known: " + strings.Join(e.Known[:shown], ", ") + ", ...)"
	case len(e.Known) > 0:
		message += " (known: " + strings.Join(e.Known, ", ") + ")"
	}
	return message
}

// InputError is a request that makes no sense as it was given.
type InputError struct{ Problem string }

func (e *InputError) Error() string { return e.Problem }
