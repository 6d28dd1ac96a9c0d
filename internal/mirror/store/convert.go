package store

import (
	"cmp"
	"encoding/json"
	"errors"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/jsonscan"
	"github.com/freshet-sync/freshet/loaders"
)

var null = []byte("null")

// maxDepth only guards the stack. A value that is too deep for its column is a misfit long before.
const maxDepth = 100_000

// member is a key of a record and its value, both as the source spelled them.
type member struct{ key, value string }

// knownKey is a key as it is spelled, with its text and its routes.
type knownKey struct {
	spelled, text string
	routes        []route
	// only is the one column that the key's whole value goes to, if that is all there is to do; else -1.
	only int
}

// Convert turns the batch's records into columns ahead of Write, which
// otherwise converts only those that have changed. It lets a caller that
// expects changes do this work while the database is busy with another batch.
func (b *Batch) Convert() { b.convert(b.items) }

// convert fills in the values of the items, in their canonical JSON: nil for a
// column that the answer says nothing about. It notes in b.drift what the
// catalog lacks, in which case the values are incomplete.
func (b *Batch) convert(items []*item) {
	width, size, count := len(b.table.Columns), 0, 0
	for _, it := range items {
		if it.values == nil {
			size, count = size+len(it.record), count+1
		}
	}
	if count == 0 {
		return
	}
	if b.drift == nil {
		b.drift = newDrift()
	}
	b.arena = make([]byte, 0, size/2) // the other values stay in their records
	slab := make([][]byte, count*width)
	for _, it := range items {
		if it.values == nil {
			it.values, slab = slab[:width:width], slab[width:]
			b.convertItem(it)
		}
	}
	if len(b.drift.keys) > 0 {
		for _, it := range items {
			for i, value := range it.values {
				b.drift.seen[i] = b.drift.seen[i] || value != nil
			}
		}
	}
}

// rebase has the batch read against another snapshot of the catalog.
func (b *Batch) rebase(t *Table) {
	b.table, b.drift, b.keys = t, nil, nil
	for _, it := range b.items {
		it.values, it.misfits, it.repaired, it.problem = nil, nil, 0, nil
	}
}

func (b *Batch) convertItem(it *item) {
	t := b.table
	if it.kind == stored {
		record := text(it.record)
		b.members = b.members[:0]
		err := jsonscan.Each(record, maxDepth, func(key, value string) { b.members = append(b.members, member{key, value}) })
		if err != nil || !isObject(it.record) {
			it.problem = errors.New("the record is not a JSON object")
			return
		}
		unescaped, mayBeDeleted := column.Unescaped(record), t.Entity.Tombstone != ""
		for i, m := range b.members {
			switch key := b.keyAt(i, m.key); {
			case key.only < 0:
				b.convertKey(it, key.text, key.routes, m.value)
			case unescaped && column.Verbatim(t.Columns[key.only].Type, m.value):
				it.values[key.only] = bytesOf(m.value)
			default:
				b.convertValue(it, key.only, m.value)
			}
			mayBeDeleted = mayBeDeleted || b.keys[i].text == deletedKey
		}
		it.tombstone = mayBeDeleted && b.own() && isTombstone(record, t.Entity.Tombstone)
		b.fitWidth(it)
	}
	if it.kind == empty || b.Rebuild && it.kind == stored {
		for i, f := range t.Fields() {
			if it.values[i] == nil && f.Slot == b.slots[0] {
				it.values[i] = null
			}
		}
	}
	if it.kind == gone {
		return
	}
	for part, value := range t.SplitID(it.id) {
		i := t.Key[part]
		switch f := &t.Columns[i]; {
		case f.Type == "" || f.Type == loaders.Integer && !column.IsBigint(value):
			b.typeKey(it, i, value)
		default:
			start := len(b.arena)
			b.arena = appendKey(b.arena, f.Type, value)
			it.values[i] = b.arena[start:]
		}
	}
}

// typeKey infers the type of a part of the id: integer while all are JSON integers.
func (b *Batch) typeKey(it *item, i int, value string) {
	f := &b.table.Columns[i]
	if f.Fixed {
		it.problem = errors.New("its id is not an integer")
		return
	}
	needed := loaders.Text
	if column.IsBigint(value) && b.drift.types[i] != loaders.Text && !strings.HasPrefix(lookup(text(it.record), f.path()), `"`) {
		needed = loaders.Integer
	}
	b.drift.types[i] = needed
}

// keyAt looks up a record's i-th key, which is mostly that of the record before.
func (b *Batch) keyAt(i int, spelled string) *knownKey {
	if i == len(b.keys) {
		b.keys = append(b.keys, knownKey{})
	}
	if b.keys[i].spelled != spelled {
		key := db.Text(gjson.Parse(spelled).Str)
		routes, only := b.table.byKey[key], -1
		if len(routes) == 1 && routes[0].below == "" {
			if f := &b.table.Columns[routes[0].column]; f.Slot == b.slots[0] && f.KeyPart == 0 {
				only = routes[0].column
			}
		}
		b.keys[i] = knownKey{spelled, key, routes, only}
	}
	return &b.keys[i]
}

func (b *Batch) convertKey(it *item, key string, routes []route, raw string) {
	t := b.table
	claimed := false
	for _, r := range routes {
		f := &t.Columns[r.column]
		if b.own() && f.Slot > getSlot {
			// Another loader's field of this name is not this one's to touch or to
			// infer; one that merely reads the same key leaves the key free.
			claimed = claimed || f.Name == key
			continue
		}
		if !b.own() && f.Slot != b.slots[0] {
			continue
		}
		value := raw
		if r.below == "" {
			claimed = true
		} else {
			value = cmp.Or(lookup(raw, r.below), "null")
		}
		if f.Slot == getSlot && len(b.slots) == 1 {
			b.drift.listed[r.column] = true
		}
		if f.KeyPart == 0 {
			b.convertValue(it, r.column, value)
		}
	}
	switch {
	case claimed || !b.own() || t.Entity.DeclaredOnly:
	case len(t.Fields())+len(t.collections) < maxColumns:
		b.drift.addKey(key, column.Infer(raw))
	default:
		it.rescue(key, raw)
	}
}

func (b *Batch) convertValue(it *item, i int, raw string) {
	f := &b.table.Columns[i]
	if raw == "null" {
		it.values[i] = null
		return
	}
	if f.Type == "" {
		b.drift.types[i] = column.Unify(b.drift.types[i], column.Infer(raw))
		return
	}
	start := len(b.arena)
	var fit column.Fit
	b.arena, fit = column.AppendJSON(b.arena, f.Type, raw, f.Fixed && f.Declared)
	switch {
	case fit == column.Repaired:
		it.repaired++
		fallthrough
	case fit == column.Fits:
		it.values[i] = b.arena[start:]
	case !f.Fixed && f.Type == loaders.Integer && column.Infer(raw) == loaders.Number:
		b.drift.types[i] = loaders.Number
	default:
		it.values[i] = null
		it.rescue(f.Column, raw)
	}
}

// rescue keeps a value for _rescued; as a string if not even jsonb can hold it.
func (it *item) rescue(name, raw string) {
	value, fit := column.AppendJSON(nil, loaders.JSON, raw, true)
	if fit == column.Misfit {
		value = column.AppendString(nil, db.Text(raw))
	}
	if it.misfits == nil {
		it.misfits = map[string]json.RawMessage{}
	}
	it.misfits[strings.Clone(name)] = value
}

// fitWidth moves to _rescued the values of a very wide record that would not
// fit into PostgreSQL's 8 kB row, even with the long ones stored out of line.
func (b *Batch) fitWidth(it *item) {
	const rowBytes, longestInline = 7600, 28
	fields := b.table.Fields()
	if len(fields)*longestInline <= rowBytes {
		return
	}
	used := 0
	for i, f := range fields {
		value := it.values[i]
		if value == nil || isNull(value) {
			continue
		}
		size := min(len(value)+8, longestInline)
		switch f.Type {
		case loaders.Boolean, loaders.Integer, loaders.Timestamp, loaders.Date:
			size = 8
			used = (used + 7) &^ 7
		case loaders.JSON:
			size = longestInline
		case loaders.Text, loaders.Number:
		}
		if used += size; used > rowBytes {
			it.values[i], it.wide = null, true
			it.rescue(f.Column, text(value))
		}
	}
}

func isNull(value []byte) bool { return string(value) == "null" }

// deletedKey marks a tombstone of an entity that names no field for that.
const deletedKey = "deleted"

func isTombstone(record, path string) bool {
	if path == "" {
		return lookup(record, deletedKey) == "true"
	}
	for alternative := range strings.SplitSeq(path, "|") {
		value := strings.ToLower(strings.Trim(lookup(record, alternative), `"`))
		unset := slices.Contains([]string{"", "null", "false", "0", "f", "n", "no"}, value) ||
			strings.HasPrefix(value, "0000-00-00") || strings.HasPrefix(value, "0001-01-01")
		if !unset {
			return true
		}
	}
	return false
}

// rescuedValue returns the row's _rescued after the item: what was there for
// fields that the item says nothing about, and the item's own misfits.
func (b *Batch) rescuedValue(it *item, old []byte) []byte {
	kept := map[string]json.RawMessage{}
	if old != nil && (!b.Rebuild || !b.own()) {
		gjson.ParseBytes(old).ForEach(func(key, value gjson.Result) bool {
			if i, ok := b.table.byColumn[key.Str]; !ok || it.values[i] == nil {
				kept[key.Str] = json.RawMessage(value.Raw)
			}
			return true
		})
	}
	for name, value := range it.misfits {
		kept[name] = value
	}
	if len(kept) == 0 {
		return null
	}
	value, _ := json.Marshal(kept) //nolint:errchkjson // every part is valid JSON
	return value
}
