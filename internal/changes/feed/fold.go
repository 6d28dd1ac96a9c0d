package feed

import (
	"encoding/json"
	"slices"

	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/internal/mirror/changelog"
	"github.com/freshet-sync/freshet/loaders"
)

// Updates holds documents by entity. It is nil when nothing changed.
type Updates map[string][]json.RawMessage

// object is a JSON object that keeps the order of its keys.
type object struct {
	keys   []string
	values map[string]string
}

// parseObject reads raw, and has no keys if that is not an object.
func parseObject(raw string) object {
	o := object{values: map[string]string{}}
	if isObject(raw) {
		gjson.Parse(raw).ForEach(func(key, value gjson.Result) bool {
			o.set(key.Str, value.Raw)
			return true
		})
	}
	return o
}

func isObject(raw string) bool { return raw != "" && raw[0] == '{' }

func (o *object) set(key, raw string) {
	if _, ok := o.values[key]; !ok {
		o.keys = append(o.keys, key)
	}
	o.values[key] = raw
}

// document gathers the changes to one record.
type document struct {
	entity, id string
	inserted   bool
	fields     object
	// earlier holds every value that a json field had before its last one; ""
	// stands for any that was not an object.
	earlier map[string][]string
}

// fold makes one document of each record's changes. A new record gets null for
// those of its entity's columns that its changes leave out.
func fold(changes []changelog.Logged, columns map[string][]string) Updates {
	if len(changes) == 0 {
		return nil
	}
	var documents []*document
	byRef := map[[2]string]*document{}
	for _, c := range changes {
		ref := [2]string{c.Entity, c.ID}
		if byRef[ref] == nil {
			byRef[ref] = &document{entity: c.Entity, id: c.ID, fields: parseObject(""), earlier: map[string][]string{}}
			documents = append(documents, byRef[ref])
		}
		byRef[ref].add(c.Change, columns[c.Entity])
	}
	// Temporary ids come last: a client that already has the record under its
	// real id keeps nothing of the temporary one.
	updates := Updates{}
	for _, replaced := range []bool{false, true} {
		for _, d := range documents {
			if _, ok := d.fields.values["_replaced_by"]; ok == replaced {
				updates[d.entity] = append(updates[d.entity], d.encode())
			}
		}
	}
	return updates
}

func (d *document) add(c changelog.Change, columns []string) {
	values, before := parseObject(string(c.Values)), parseObject(string(c.Before))
	if c.Insert {
		d.inserted = true
		for _, name := range columns {
			if _, ok := values.values[name]; !ok {
				values.set(name, "null")
			}
		}
	}
	for _, name := range values.keys {
		value, old, last := values.values[name], before.values[name], d.fields.values[name]
		if isObject(value) || isObject(old) || isObject(last) {
			d.earlier[name] = append(d.earlier[name], old)
		}
		if isObject(last) && last != old {
			d.earlier[name] = append(d.earlier[name], last)
		}
		d.fields.set(name, value)
	}
}

func (d *document) encode() []byte {
	dst := beginDocument(d.id)
	for _, name := range d.fields.keys {
		earlier := d.earlier[name]
		if d.inserted {
			earlier = append(earlier, "")
		}
		dst, _ = appendPatch(appendKey(dst, name), earlier, d.fields.values[name])
	}
	return append(dst, '}')
}

func beginDocument(id string) []byte {
	return column.AppendString(appendKey([]byte{'{'}, "_id"), id)
}

func appendKey(dst []byte, key string) []byte {
	if dst[len(dst)-1] != '{' {
		dst = append(dst, ',')
	}
	return append(column.AppendString(dst, key), ':')
}

// appendPatch appends what turns each one of the earlier values into value when
// it is merged, and reports whether any of them needs it. It has to be each
// one, since a client that paged through the current state may hold any.
func appendPatch(dst []byte, earlier []string, value string) (_ []byte, needed bool) {
	if !isObject(value) {
		return append(dst, value...), slices.ContainsFunc(earlier, func(old string) bool {
			return old == "" || !column.Equal(loaders.JSON, []byte(old), []byte(value))
		})
	}
	if !slices.ContainsFunc(earlier, isObject) {
		return append(dst, value...), true
	}
	next, olds := parseObject(value), make([]object, len(earlier))
	for i, raw := range earlier {
		olds[i] = parseObject(raw)
		needed = needed || !isObject(raw)
		for _, key := range olds[i].keys {
			if _, ok := next.values[key]; !ok {
				next.set(key, "null")
			}
		}
	}
	dst = append(dst, '{')
	for _, key := range next.keys {
		var inner []string
		for _, old := range olds {
			inner = append(inner, old.values[key])
		}
		if with, differs := appendPatch(appendKey(dst, key), slices.Compact(inner), next.values[key]); differs {
			dst, needed = with, true
		}
	}
	return append(dst, '}'), needed
}
