// Package convert turns a source's JSON records into column values, and finds
// what a table lacks for them. It needs no database.
package convert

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
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/loaders"
)

// maxDepth only guards the stack. A value that is too deep for its column is a misfit long before.
const maxDepth = 100_000

// Kind is what the source said about a ref.
type Kind uint8

// The kinds of answer.
const (
	Given     Kind = iota // a record
	Unchanged             // the source vouches for what is stored
	Gone                  // the source has no such ref
	Empty                 // the loader has no values for the ref
)

// Record is an answer about one ref, and what Convert has made of it.
type Record struct {
	ID   string
	Kind Kind
	JSON []byte
	// Partial says that JSON is only a part of the record, so that a key it lacks means nothing.
	Partial bool

	// Values go by the table's columns and hold canonical JSON: nil for a column
	// that the answer says nothing about.
	Values [][]byte
	// Misfits are the values that no column can hold. Wide says that some are
	// there only for lack of room.
	Misfits map[string]json.RawMessage
	Wide    bool
	// Tombstone says that the record marks itself as deleted.
	Tombstone bool
	// Repaired counts the values in which U+FFFD stands for something that is not text.
	Repaired int64
	// Problem says why there can be no row.
	Problem error
}

// Reset has the record converted again.
func (r *Record) Reset() { *r = Record{ID: r.ID, Kind: r.Kind, JSON: r.JSON, Partial: r.Partial} }

// Deleted reports whether the converted answer deletes its ref.
func (r *Record) Deleted() bool { return r.Kind == Gone || r.Tombstone }

// Converter reads the answers of one loader against one snapshot of a table.
type Converter struct {
	// Drift is what the table lacks for the records so far. While it has any, their values are incomplete.
	Drift *Drift

	table   *catalog.Table
	slots   []int16
	rebuild bool
	arena   []byte
	members []member // of the record being converted
	keys    []knownKey
}

// New returns a converter for answers that stamp the given slots. With rebuild,
// a key that a record leaves out clears its field.
func New(t *catalog.Table, slots []int16, rebuild bool) *Converter {
	return &Converter{Drift: newDrift(), table: t, slots: slots, rebuild: rebuild}
}

func (c *Converter) own() bool { return c.slots[0] == catalog.OwnSlot }

// member is a key of a record and its value, both as the source spelled them.
type member struct{ key, value string }

// knownKey is a key as it is spelled, with its text and its routes.
type knownKey struct {
	spelled, text string
	routes        []catalog.Route
	// only is the one column that the key's whole value goes to, if that is all there is to do; else -1.
	only int
}

// Convert fills in the values of the records that have none yet.
func (c *Converter) Convert(records []*Record) {
	width, size, count := len(c.table.Columns), 0, 0
	for _, r := range records {
		if r.Values == nil {
			size, count = size+len(r.JSON), count+1
		}
	}
	if count == 0 {
		return
	}
	c.arena = make([]byte, 0, size/2) // the other values stay in their records
	slab := make([][]byte, count*width)
	for _, r := range records {
		if r.Values == nil {
			r.Values, slab = slab[:width:width], slab[width:]
			c.convertRecord(r)
		}
	}
	if len(c.Drift.Keys) > 0 {
		for _, r := range records {
			for i, value := range r.Values {
				c.Drift.Seen[i] = c.Drift.Seen[i] || value != nil
			}
		}
	}
}

func (c *Converter) convertRecord(r *Record) {
	t := c.table
	if r.Kind == Given {
		record := jsonscan.String(r.JSON)
		c.members = c.members[:0]
		err := jsonscan.Each(record, maxDepth, func(key, value string) { c.members = append(c.members, member{key, value}) })
		if err != nil || !jsonscan.IsObject(r.JSON) {
			r.Problem = errors.New("the record is not a JSON object")
			return
		}
		unescaped, mayBeDeleted := column.Unescaped(record), t.Entity.Tombstone != ""
		for i, m := range c.members {
			switch key := c.keyAt(i, m.key); {
			case key.only < 0:
				c.convertKey(r, key.text, key.routes, m.value)
			case unescaped && column.Verbatim(t.Columns[key.only].Type, m.value):
				r.Values[key.only] = jsonscan.Bytes(m.value)
			default:
				c.convertValue(r, key.only, m.value)
			}
			mayBeDeleted = mayBeDeleted || c.keys[i].text == deletedKey
		}
		r.Tombstone = mayBeDeleted && c.own() && IsTombstone(record, t.Entity.Tombstone)
		c.fitWidth(r)
	}
	clears := c.rebuild || t.Entity.Absent == loaders.AbsentClear && !r.Partial && !r.Tombstone
	if r.Kind == Empty || clears && r.Kind == Given {
		for i, f := range t.Fields() {
			if r.Values[i] == nil && slices.Contains(c.slots, f.Slot) {
				r.Values[i] = column.Null
			}
		}
	}
	if r.Kind == Gone {
		return
	}
	for part, value := range t.SplitID(r.ID) {
		i := t.Key[part]
		switch f := &t.Columns[i]; {
		case f.Type == "" || f.Type == loaders.Integer && !column.IsBigint(value):
			c.typeKey(r, i, value)
		default:
			start := len(c.arena)
			c.arena = catalog.AppendKey(c.arena, f.Type, value)
			r.Values[i] = c.arena[start:]
		}
	}
}

// typeKey infers the type of a part of the id: integer while all are JSON integers.
func (c *Converter) typeKey(r *Record, i int, value string) {
	f := &c.table.Columns[i]
	if f.Fixed {
		r.Problem = errors.New("its id is not an integer")
		return
	}
	needed := loaders.Text
	if column.IsBigint(value) && c.Drift.Types[i] != loaders.Text && !strings.HasPrefix(jsonscan.Lookup(jsonscan.String(r.JSON), f.From()), `"`) {
		needed = loaders.Integer
	}
	c.Drift.Types[i] = needed
}

// keyAt looks up a record's i-th key, which is mostly that of the record before.
func (c *Converter) keyAt(i int, spelled string) *knownKey {
	if i == len(c.keys) {
		c.keys = append(c.keys, knownKey{})
	}
	if c.keys[i].spelled != spelled {
		key := db.Text(gjson.Parse(spelled).Str)
		routes, only := c.table.Routes(key), -1
		if len(routes) == 1 && routes[0].Below == "" {
			if f := &c.table.Columns[routes[0].Column]; f.Slot == c.slots[0] && f.KeyPart == 0 {
				only = routes[0].Column
			}
		}
		c.keys[i] = knownKey{spelled, key, routes, only}
	}
	return &c.keys[i]
}

func (c *Converter) convertKey(r *Record, key string, routes []catalog.Route, raw string) {
	t := c.table
	claimed := false
	for _, route := range routes {
		f := &t.Columns[route.Column]
		if c.own() && f.Slot > catalog.GetSlot {
			// Another loader's field of this name is not this one's to touch or to
			// infer; one that merely reads the same key leaves the key free.
			claimed = claimed || f.Name == key
			continue
		}
		if !c.own() && f.Slot != c.slots[0] {
			continue
		}
		value := raw
		if route.Below == "" {
			claimed = true
		} else {
			value = cmp.Or(jsonscan.Lookup(raw, route.Below), "null")
		}
		if f.Slot == catalog.GetSlot && len(c.slots) == 1 && !t.Frozen {
			c.Drift.Listed[route.Column] = true
		}
		if f.KeyPart == 0 {
			c.convertValue(r, route.Column, value)
		}
	}
	switch {
	case claimed || !c.own() || t.Entity.DeclaredOnly:
	case t.Frozen:
		if raw != "null" {
			r.rescue(column.Name(key, t.Entity.ExactNames, nil), raw)
		}
	case len(t.Fields())+len(t.CollectionFields) < MaxColumns:
		c.Drift.addKey(key, c.infer(key, raw))
	default:
		r.rescue(key, raw)
	}
}

// infer is column.Infer, except that in a source with a zone an ISO 8601 time needs none of its own.
func (c *Converter) infer(key, raw string) loaders.Type {
	if zone := c.table.Source.Timezone; zone != nil && len(raw) > len(`"2006-01-02"`) && raw[5] == '-' && raw[8] == '-' {
		raw = column.InZone(raw, key, zone)
	}
	return column.Infer(raw)
}

func (c *Converter) convertValue(r *Record, i int, raw string) {
	f := &c.table.Columns[i]
	if raw == "null" {
		r.Values[i] = column.Null
		return
	}
	if f.Type == "" && c.table.Frozen {
		r.Values[i] = column.Null
		r.rescue(f.Column, raw)
		return
	}
	if f.Type == "" {
		c.Drift.Types[i] = column.Unify(c.Drift.Types[i], c.infer(f.From(), raw))
		return
	}
	if zone := c.table.Source.Timezone; zone != nil && f.Type == loaders.Timestamp {
		raw = column.InZone(raw, f.From(), zone)
	}
	start := len(c.arena)
	var fit column.Fit
	c.arena, fit = column.AppendJSON(c.arena, f.Type, raw, f.Fixed && f.Declared)
	switch {
	case fit == column.Repaired:
		r.Repaired++
		fallthrough
	case fit == column.Fits:
		r.Values[i] = c.arena[start:]
	case !f.Fixed && !c.table.Frozen && f.Type == loaders.Integer && column.Infer(raw) == loaders.Number:
		c.Drift.Types[i] = loaders.Number
	default:
		r.Values[i] = column.Null
		r.rescue(f.Column, raw)
	}
}
