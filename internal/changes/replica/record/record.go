// Package record reads and writes changes in the MessagePack format of
// vonnieda/dimple_db. Readers stream, and allocate no more than they have read.
package record

import (
	"iter"

	"github.com/tinylib/msgp/msgp"
)

// Limits on what is read.
const (
	// MaxSize is the most bytes of names and values in one change.
	MaxSize = 100 << 20
	// MaxFields is the most fields in one change.
	MaxFields = 10_000
	maxName   = 64 << 10
	maxDepth  = 64
)

// Relayed is the author of values that a site publishes again without knowing
// who wrote them. They are not edits, and never reach the source.
const Relayed = "00000000-0000-0000-0000-000000000000"

// Change sets fields of one record. Its text comes from other sites and is
// unchecked: ID may be no UUID, and any string may be invalid UTF-8.
type Change struct {
	ID       string
	Author   string
	Entity   string
	RecordID string
	Fields   []Field
}

// Field is one value of a change.
type Field struct {
	Name string
	// Value is nil, an int64, a float64, a string or a []byte.
	Value any
}

// Changes is a stream of changes. An error ends it.
type Changes = iter.Seq2[Change, error]

// Stream returns the changes as a stream.
func Stream(changes []Change) Changes {
	return func(yield func(Change, error) bool) {
		for _, c := range changes {
			if !yield(c, nil) {
				return
			}
		}
	}
}

// Append appends c in the positional encoding.
func Append(dst []byte, c Change) []byte {
	dst = msgp.AppendArrayHeader(dst, 2)
	dst = msgp.AppendArrayHeader(dst, 5)
	for _, s := range [...]string{c.ID, c.Author, c.Entity, c.RecordID} {
		dst = msgp.AppendString(dst, s)
	}
	dst = msgp.AppendBool(dst, false) // merged, which readers ignore
	dst = AppendBatchHeader(dst, len(c.Fields))
	for _, f := range c.Fields {
		dst = msgp.AppendString(msgp.AppendArrayHeader(dst, 2), f.Name)
		switch v := f.Value.(type) {
		case int64:
			dst = msgp.AppendInt64(dst, v)
		case float64:
			dst = msgp.AppendFloat64(dst, v)
		case string:
			dst = msgp.AppendString(dst, v)
		case []byte:
			dst = msgp.AppendBytes(dst, v)
		default:
			dst = msgp.AppendNil(dst)
		}
	}
	return dst
}

// AppendBatchHeader appends the start of a batch of n changes.
func AppendBatchHeader(dst []byte, n int) []byte {
	return msgp.AppendArrayHeader(dst, uint32(n)) //nolint:gosec // bounded by the size of a file
}

// AppendManifestHeader appends the start of a manifest of n entries.
func AppendManifestHeader(dst []byte, n int) []byte {
	return msgp.AppendMapHeader(dst, uint32(n)) //nolint:gosec // bounded by the size of a file
}

// AppendEntry appends an entry of a manifest.
func AppendEntry(dst, change, batch []byte) []byte {
	return msgp.AppendStringFromBytes(msgp.AppendStringFromBytes(dst, change), batch)
}
