package loaders

import (
	"context"
	"encoding/json"
	"time"
)

// Loader loads fields of given refs, one ref or one batch per request.
type Loader struct {
	Name string
	// TTL is how long its fields stay fresh. Zero means always stale.
	TTL time.Duration
	// Fields are the only ones that its answers change.
	Fields []Field
	// BatchSize is the most refs per call. Zero means one.
	BatchSize int
	// Needs names stored fields that Load wants in Target.Fields. "parent.x" is
	// the field x of the record in whose collection the ref is.
	Needs []string
	// Optional says that a ref which is not found, or is left out of a batch,
	// has no values: its fields become NULL and fresh. Otherwise that is a
	// failure and they stay stale. It does not apply to Entity.Get.
	Optional bool
	// Revision identifies what the loader asks for. When it changes, the
	// loader's fields are stale.
	Revision string
	// Load makes one request. An error counts for all the targets.
	Load func(ctx context.Context, targets []Target) ([]Answer, error)
}

// Target is a ref to load.
type Target struct {
	// ID is as in freshness.Ref, and Key holds its parts.
	ID  string
	Key []string
	// Fields holds the text of the fields named by Needs.
	Fields map[string]string
	// Validator is the Answer.Validator of the last answer for this ref, as
	// long as the mirror still holds exactly that answer.
	Validator string
}

// Answer is what the source said about one Target.
type Answer struct {
	// ID may be left empty if there was one target, or if Record holds the
	// entity's key.
	ID string
	// Record is a JSON object. Null clears a field, and Entity.Absent says what a
	// missing key does.
	Record json.RawMessage
	// NotModified says that the record is as it was for Target.Validator.
	NotModified bool
	Validator   string
	// Err is a failure, or ErrNotFound, for this ref alone.
	Err error
}
