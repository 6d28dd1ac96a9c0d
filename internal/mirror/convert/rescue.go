package convert

import (
	"encoding/json"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/jsonscan"
	"github.com/freshet-sync/freshet/loaders"
)

// rescue keeps a value for _rescued; as a string if not even jsonb can hold r.
func (r *Record) rescue(name, raw string) {
	value, fit := column.AppendJSON(nil, loaders.JSON, raw, true)
	if fit == column.Misfit {
		value = column.AppendString(nil, db.Text(raw))
	}
	if r.Misfits == nil {
		r.Misfits = map[string]json.RawMessage{}
	}
	r.Misfits[strings.Clone(name)] = value
}

// fitWidth moves to _rescued the values of a very wide record that would not
// fit into PostgreSQL's 8 kB row, even with the long ones stored out of line.
func (c *Converter) fitWidth(r *Record) {
	const rowBytes, longestInline = 7600, 28
	fields := c.table.Fields()
	if len(fields)*longestInline <= rowBytes {
		return
	}
	used := 0
	for i, f := range fields {
		value := r.Values[i]
		if value == nil || column.IsNull(value) {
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
			r.Values[i], r.Wide = column.Null, true
			r.rescue(f.Column, jsonscan.String(value))
		}
	}
}

// Rescued returns the row's _rescued after the record: what was there for
// fields that the record says nothing about, and the record's own misfits.
func (c *Converter) Rescued(r *Record, old []byte) []byte {
	kept := map[string]json.RawMessage{}
	if old != nil && (!c.rebuild || !c.own()) {
		gjson.ParseBytes(old).ForEach(func(key, value gjson.Result) bool {
			if i, ok := c.table.ColumnNamed(key.Str); !ok || r.Values[i] == nil {
				kept[key.Str] = json.RawMessage(value.Raw)
			}
			return true
		})
	}
	for name, value := range r.Misfits {
		kept[name] = value
	}
	if len(kept) == 0 {
		return column.Null
	}
	value, _ := json.Marshal(kept) //nolint:errchkjson // every part is valid JSON
	return value
}
