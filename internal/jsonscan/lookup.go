package jsonscan

import (
	"strings"
	"unsafe"

	"github.com/tidwall/gjson"
)

// String views bytes that are never changed as a string, without a copy.
func String(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) } //nolint:gosec // see above

// Bytes undoes String. The result has no room to be appended to in place.
func Bytes(s string) []byte { return unsafe.Slice(unsafe.StringData(s), len(s)) } //nolint:gosec // see String

// IsObject reports whether JSON text begins as an object does.
func IsObject(record []byte) bool {
	return len(record) > 0 && record[0] == '{' || strings.HasPrefix(strings.TrimLeft(String(record), " \t\r\n"), "{")
}

// Lookup returns the JSON at a dotted path, or at a key that is spelled like
// the whole path, or "".
func Lookup(record, path string) string {
	key, below, nested := strings.Cut(path, ".")
	if nested {
		if raw := Lookup(gjson.Get(record, gjson.Escape(key)).Raw, below); raw != "" {
			return raw
		}
	}
	if raw := First(record, path); raw != "" { // where most records have their id
		return raw
	}
	return gjson.Get(record, gjson.Escape(path)).Raw
}
