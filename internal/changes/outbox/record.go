package outbox

import (
	"cmp"
	"encoding/json"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/freshet-sync/freshet/internal/changes/conflict"
	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/internal/jsonscan"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/usertable"
	"github.com/freshet-sync/freshet/loaders"
)

// An operation holds columns and a source speaks records. This file translates.

var null = json.RawMessage("null")

// version is a record as the source had it at some time.
type version struct {
	record    json.RawMessage // nil if unknown
	validator string
	stated    json.RawMessage // a version or time that the source gave beside the record
}

// token returns what the source checks a write's base by.
func (v version) token(w *loaders.Write) json.RawMessage {
	if token := firstAt(v.record, w.Version); token != nil {
		return token
	}
	return v.stated
}

// time returns when the source last changed the record; zero if it does not say.
func (v version) time(t *catalog.Table) time.Time {
	e := t.Entity
	paths := []string{conflict.UpdatedAt}
	if e.List != nil && e.List.Incremental != nil {
		paths = []string{e.List.Incremental.Field, conflict.UpdatedAt}
	}
	if token := firstAt(v.record, e.Write.Version); column.Infer(string(token)) == loaders.Timestamp {
		paths = append(paths, e.Write.Version) // a number there may be a counter
	}
	at, ok := column.Time(column.InZone(string(v.stated), "", t.Source.Timezone))
	for i := 0; i < len(paths) && !ok; i++ {
		at, ok = column.Time(column.InZone(string(firstAt(v.record, paths[i])), paths[i], t.Source.Timezone))
	}
	return at
}

// firstAt returns the first value that is not null at paths separated by "|".
func firstAt(record []byte, paths string) json.RawMessage {
	for path := range strings.SplitSeq(paths, "|") {
		if raw := jsonscan.Lookup(jsonscan.String(record), path); path != "" && raw != "" && raw != "null" {
			return json.RawMessage(raw)
		}
	}
	return nil
}

func pathOf(f catalog.Field) string { return cmp.Or(f.Path, f.Name) }

// keysOf returns the keys that lead to a field in a record.
func keysOf(f catalog.Field) []string {
	if f.Path == "" {
		return []string{f.Name}
	}
	return strings.Split(f.Path, ".")
}

// topKey returns the key of a record under which a field lies.
func topKey(f catalog.Field) string { return keysOf(f)[0] }

// valueIn returns the value that a record gives a field's column: nil if it
// says nothing about it, and null if the value does not fit.
func valueIn(t *catalog.Table, record []byte, f catalog.Field) json.RawMessage {
	raw := jsonscan.Lookup(jsonscan.String(record), pathOf(f))
	if raw == "" {
		if jsonscan.Lookup(jsonscan.String(record), topKey(f)) == "" {
			return nil
		}
		return null
	}
	if f.Type == loaders.Timestamp {
		raw = column.InZone(raw, pathOf(f), t.Source.Timezone)
	}
	value, fit := column.AppendJSON(nil, cmp.Or(f.Type, loaders.JSON), raw, f.Declared && f.Fixed || f.KeyPart > 0)
	if fit == column.Misfit {
		return null
	}
	return value
}

func same(f catalog.Field, a, b []byte) bool { return column.Equal(cmp.Or(f.Type, loaders.JSON), a, b) }

// columnsIn returns base with the values that a record gives the entity's own fields.
func columnsIn(t *catalog.Table, record []byte, base usertable.Values) usertable.Values {
	values := usertable.Values{}
	for _, f := range t.Fields() {
		if value := valueIn(t, record, f); value != nil && f.Own() {
			values[f.Column] = value
		} else if value := base[f.Column]; value != nil {
			values[f.Column] = value
		}
	}
	return values
}

// overlay returns a record with the given columns set. A value that the record
// or model already has keeps its spelling, and a null adds no key unless it is explicit.
func overlay(t *catalog.Table, record []byte, values usertable.Values, model []byte, explicit bool) json.RawMessage {
	fields := slices.Clone(t.Fields())
	// A json column goes in before the columns that are parts of it.
	slices.SortStableFunc(fields, func(a, b catalog.Field) int { return strings.Count(a.Path, ".") - strings.Count(b.Path, ".") })
	out := conflict.Parse(record).JSON()
	for _, f := range fields {
		value, ok := values[f.Column]
		if current := valueIn(t, record, f); !ok || same(f, current, value) && (current != nil || !explicit) {
			continue
		}
		like := jsonscan.Lookup(jsonscan.String(model), pathOf(f))
		if like != "" && string(value) != "null" && same(f, valueIn(t, model, f), value) {
			value = json.RawMessage(like)
		} else if f.Type == loaders.Timestamp || f.Type == loaders.Date {
			value = spellTime(t, f, value, model, record)
		} else {
			value = spell(f, value, cmp.Or(like, jsonscan.Lookup(jsonscan.String(record), pathOf(f))))
		}
		out = set(out, keysOf(f), value)
	}
	return out
}

// set returns a value with another at a path below it, making objects on the way.
func set(in json.RawMessage, path []string, value json.RawMessage) json.RawMessage {
	if len(path) == 0 {
		return value
	}
	var list []json.RawMessage
	if i, err := strconv.Atoi(path[0]); err == nil && json.Unmarshal(in, &list) == nil && i >= 0 && i <= len(list) && list != nil {
		if i == len(list) {
			list = append(list, nil)
		}
		list[i] = set(list[i], path[1:], value)
		out, _ := json.Marshal(list) // every item is valid JSON
		return out
	}
	object := conflict.Parse(in)
	if whole := strings.Join(path, "."); object[whole] != nil {
		path = []string{whole}
	}
	object[path[0]] = set(object[path[0]], path[1:], value)
	return object.JSON()
}

// spell returns a column's value in the form in which the source had the
// field before: a boolean as a number, a number in quotes.
func spell(f catalog.Field, value json.RawMessage, like string) json.RawMessage {
	wasNumber := like != "" && (like[0] == '-' || like[0] >= '0' && like[0] <= '9')
	switch {
	case string(value) == "null":
	case f.Type == loaders.Boolean && wasNumber && string(value) == "true":
		return json.RawMessage("1")
	case f.Type == loaders.Boolean && wasNumber:
		return json.RawMessage("0")
	case (f.Type == loaders.Integer || f.Type == loaders.Number) && strings.HasPrefix(like, `"`) && value[0] != '"' && f.Declared:
		return column.AppendString(nil, string(value))
	}
	return value
}

// spellTime returns a time or date as the source writes the field, or else with
// the offset of the source's zone, which is right too if the source ignores it.
func spellTime(t *catalog.Table, f catalog.Field, value json.RawMessage, records ...[]byte) json.RawMessage {
	if spelled, ok := column.Respell(f.Type, string(value), timeLike(t, f, records), pathOf(f), t.Source.Timezone); ok {
		return json.RawMessage(spelled)
	}
	at, ok := column.Time(string(value))
	if !ok || f.Type == loaders.Date {
		return value
	}
	wall := at.Format(`"2006-01-02T15:04:05"`)
	if zone := t.Source.Timezone; zone != nil && column.Zoneless(wall, pathOf(f)) {
		if _, offset := at.In(zone).Zone(); offset%60 == 0 {
			at = at.In(zone)
		}
	}
	return column.AppendString(nil, at.Format(time.RFC3339Nano))
}

// timeLike returns a value that shows how the source spells a field. For one that
// is empty, that is another field's without a zone, since adding one could move it.
func timeLike(t *catalog.Table, f catalog.Field, records [][]byte) string {
	for _, other := range append([]catalog.Field{f}, t.Fields()...) {
		for _, record := range records {
			raw := jsonscan.Lookup(string(record), pathOf(other))
			if _, ok := column.SpellingOf(raw); ok && (other.Column == f.Column || f.Declared && other.Type == f.Type && column.Zoneless(raw, "")) {
				return raw
			}
		}
	}
	return ""
}

// baseRecord returns the record that an operation takes the source to have.
// Where the row cannot tell, it is taken to be as the server's.
func baseRecord(t *catalog.Table, op *operation, server []byte) json.RawMessage {
	if op.BaseRecord != nil {
		return op.BaseRecord
	}
	if op.Kind == loaders.Create {
		return json.RawMessage("{}")
	}
	known := usertable.Values{}
	for _, f := range t.Fields() {
		value, ok := op.Base[f.Column]
		unloaded := f.GetOnly() && string(value) == "null"
		if ok && f.Own() && !unloaded && (server == nil || valueIn(t, server, f) != nil) {
			known[f.Column] = value
		}
	}
	record := overlay(t, server, known, nil, false)
	if server != nil {
		return record
	}
	// A whole record sent without the values that fit no column would erase them.
	rescued := conflict.Parse(op.Base[catalog.Rescued])
	for _, f := range t.Fields() {
		if value := rescued[f.Column]; value != nil && f.Own() {
			record = set(record, keysOf(f), value)
		}
	}
	return record
}

// changesOf returns the values of record under the given keys, null where it has none.
func changesOf(record []byte, keys []string) json.RawMessage {
	whole, changes := conflict.Parse(record), conflict.Object{}
	for _, key := range keys {
		if changes[key] = whole[key]; changes[key] == nil {
			changes[key] = null
		}
	}
	return changes.JSON()
}

// withCleared returns a whole record with null for the edited fields that it
// lacks. The store would otherwise leave the edit's values in the row.
func withCleared(t *catalog.Table, record []byte, edited usertable.Values) json.RawMessage {
	object, added := conflict.Parse(record), false
	for _, f := range t.Fields() {
		if edited[f.Column] != nil && f.Own() && valueIn(t, record, f) == nil {
			object[topKey(f)], added = null, true
		}
	}
	if !added {
		return record
	}
	return object.JSON()
}
