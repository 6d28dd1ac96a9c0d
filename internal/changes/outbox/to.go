package outbox

import (
	"encoding/json"
	"slices"
	"strings"

	"github.com/freshet-sync/freshet/internal/changes/conflict"
	"github.com/freshet-sync/freshet/internal/jsonscan"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/loaders"
)

// outgoing returns a request with the fields of Write.To where a write puts them.
// Until it is sent a request has the shape that the source gives, to be compared with that.
func (a *attempt) outgoing(op loaders.Operation) loaders.Operation {
	if len(a.write.To) == 0 || op.Kind == loaders.Delete {
		return op
	}
	whole, changes := conflict.Parse(op.Record), conflict.Parse(op.Changes)
	var moved, changed []catalog.Field
	var editedInPlace []string
	for _, f := range a.table.Fields() {
		edited, value := a.op.Changes[f.Column] != nil, valueIn(a.table, op.Record, f)
		if a.write.To[f.Name] == "" || !f.Declared {
			if edited {
				editedInPlace = append(editedInPlace, topKey(f))
			}
			continue
		}
		if value != nil {
			moved = append(moved, f)
		}
		// An edit of a json column changes the fields that are parts of it too.
		if changes[topKey(f)] != nil && (edited || !same(f, a.before(a.server.record, f), value)) {
			changed = append(changed, f)
		}
	}
	rest := whole.JSON()
	for _, f := range moved {
		rest = without(rest, keysOf(f))
	}
	// A whole record without the other contents of a key would erase them.
	others := conflict.Parse(rest)
	for _, f := range moved {
		if others[topKey(f)] == nil {
			delete(whole, topKey(f))
		}
	}
	for _, f := range changed {
		if !slices.Contains(editedInPlace, topKey(f)) {
			delete(changes, topKey(f))
		}
	}
	op.Record, op.Changes = a.place(whole.JSON(), moved, op.Record), a.place(changes.JSON(), changed, op.Record)
	return op
}

// place returns out with the values that a record has for the fields, at their paths in Write.To.
func (a *attempt) place(out json.RawMessage, fields []catalog.Field, record json.RawMessage) json.RawMessage {
	for _, f := range fields {
		value := orNull(json.RawMessage(jsonscan.Lookup(string(record), pathOf(f))))
		out = set(out, strings.Split(a.write.To[f.Name], "."), value)
	}
	return out
}

// without returns a value without that at a path below it; nil if nothing else is left.
func without(in json.RawMessage, path []string) json.RawMessage {
	if len(path) == 0 || string(in) == "null" {
		return nil
	}
	object := conflict.Parse(in)
	if object[path[0]] == nil {
		return in
	}
	if object[path[0]] = without(object[path[0]], path[1:]); object[path[0]] == nil {
		delete(object, path[0])
	}
	if len(object) == 0 {
		return nil
	}
	return object.JSON()
}
