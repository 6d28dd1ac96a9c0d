package conflict

import (
	"bytes"
	"encoding/json"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/loaders"
)

// Object is a JSON object whose values stay as they were spelled.
type Object map[string]json.RawMessage

// Parse returns the object in raw, and an empty one for anything else.
func Parse(raw json.RawMessage) Object {
	o, _ := asObject(raw)
	return o
}

// JSON encodes o with its keys in order, so that equal objects give equal bytes.
func (o Object) JSON() json.RawMessage {
	out := []byte{'{'}
	for i, key := range slices.Sorted(maps.Keys(o)) {
		if i > 0 {
			out = append(out, ',')
		}
		out = append(append(column.AppendString(out, key), ':'), o[key]...)
	}
	return append(out, '}')
}

// set removes the key if value is nil.
func (o Object) set(key string, value json.RawMessage) {
	if value == nil {
		delete(o, key)
	} else {
		o[key] = value
	}
}

// Differing returns the keys, in order, whose values differ. A key that is
// absent equals null.
func Differing(a, b Object) []string {
	return slices.DeleteFunc(keysOf(a, b), func(key string) bool { return equal(a[key], b[key]) })
}

// Within returns a record without the keys, at any depth, that shown lacks.
func Within(record, shown json.RawMessage) json.RawMessage {
	o, isObject := asObject(record)
	s, shownIsObject := asObject(shown)
	if !isObject || !shownIsObject {
		return record
	}
	for key, value := range o {
		if s[key] == nil {
			delete(o, key)
		} else {
			o[key] = Within(value, s[key])
		}
	}
	return o.JSON()
}

func keysOf(a, b Object) []string {
	keys := slices.AppendSeq(slices.Collect(maps.Keys(a)), maps.Keys(b))
	slices.Sort(keys)
	return slices.Compact(keys)
}

func equal(a, b json.RawMessage) bool { return column.Equal(loaders.JSON, a, b) }

// merge applies to server what turned base into local. Nil is an absent value.
func merge(base, local, server json.RawMessage) json.RawMessage {
	switch {
	case equal(base, local) && (base == nil) == (local == nil):
		return server
	case equal(base, server):
		return local
	}
	if l, ok := asObject(local); ok {
		if s, ok := asObject(server); ok {
			b := Parse(base)
			for _, key := range keysOf(b, l) {
				s.set(key, merge(b[key], l[key], s[key]))
			}
			return s.JSON()
		}
	}
	if l, ok := asList(local); ok {
		if s, ok := asList(server); ok {
			b, _ := asList(base)
			return mergeLists(b, l, s)
		}
	}
	return local
}

// mergeLists keeps the server's order, without the items that the edit
// removed and followed by those that it added. Equal items are told apart by
// their place among each other.
func mergeLists(base, local, server []json.RawMessage) json.RawMessage {
	inBase, inLocal, inServer := byIdentity(base), byIdentity(local), byIdentity(server)
	var merged [][]byte
	seen := map[string]int{}
	for _, item := range server {
		id := identity(item)
		n := seen[id]
		seen[id]++
		b, l := nth(inBase[id], n), nth(inLocal[id], n)
		switch {
		case l != nil:
			merged = append(merged, merge(b, l, item))
		case b == nil:
			merged = append(merged, item)
		}
	}
	clear(seen)
	for _, item := range local {
		id := identity(item)
		if n := seen[id]; nth(inBase[id], n) == nil && nth(inServer[id], n) == nil {
			merged = append(merged, item)
		}
		seen[id]++
	}
	return slices.Concat([]byte{'['}, bytes.Join(merged, []byte{','}), []byte{']'})
}

func nth(items []json.RawMessage, n int) json.RawMessage {
	if n < len(items) {
		return items[n]
	}
	return nil
}

func byIdentity(items []json.RawMessage) map[string][]json.RawMessage {
	groups := map[string][]json.RawMessage{}
	for _, item := range items {
		id := identity(item)
		groups[id] = append(groups[id], item)
	}
	return groups
}

// identity is what an item of a list is matched by: its id, or else its value.
func identity(item json.RawMessage) string {
	if id := Parse(item)["id"]; !equal(id, nil) {
		return "id " + normal(id)
	}
	return normal(item)
}

// normal spells equal values alike: PostgreSQL respells those in a row.
func normal(value json.RawMessage) string {
	var parts []string
	if o, ok := asObject(value); ok {
		for _, key := range slices.Sorted(maps.Keys(o)) {
			parts = append(parts, strconv.Quote(key)+":"+normal(o[key]))
		}
		return "{" + strings.Join(parts, ",") + "}"
	}
	if list, ok := asList(value); ok {
		for _, item := range list {
			parts = append(parts, normal(item))
		}
		return "[" + strings.Join(parts, ",") + "]"
	}
	var text string
	if bytes.HasPrefix(value, []byte{'"'}) && json.Unmarshal(value, &text) == nil {
		return strconv.Quote(text)
	}
	if number, fit := column.AppendJSON(nil, loaders.Number, string(value), false); fit == column.Fits {
		if value = number; bytes.ContainsRune(number, '.') {
			value = bytes.TrimSuffix(bytes.TrimRight(number, "0"), []byte{'.'})
		}
	}
	return string(value)
}

func asObject(raw json.RawMessage) (Object, bool) {
	var o Object
	if json.Unmarshal(raw, &o) != nil || o == nil {
		return Object{}, false
	}
	return o, true
}

func asList(raw json.RawMessage) ([]json.RawMessage, bool) {
	var list []json.RawMessage
	err := json.Unmarshal(raw, &list)
	return list, err == nil && list != nil
}
