package catalog

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/internal/jsonscan"
	"github.com/freshet-sync/freshet/internal/mistake"
	"github.com/freshet-sync/freshet/loaders"
)

// maxIDBytes keeps an id within what a PostgreSQL index entry holds.
const maxIDBytes = 2000

// JoinID returns the id of a ref from the parts of its key.
func JoinID(parts []string) string {
	if len(parts) == 1 {
		return parts[0]
	}
	id := []byte{'['}
	for i, part := range parts {
		if i > 0 {
			id = append(id, ',')
		}
		id = column.AppendString(id, part)
	}
	return string(append(id, ']'))
}

// SplitID returns the parts of an id that JoinID made for this table.
func (t *Table) SplitID(id string) []string {
	if len(t.Key) == 1 {
		return []string{id} // inlined, this allocates nothing
	}
	return splitComposite(id, len(t.Key))
}

func splitComposite(id string, size int) []string {
	parts := make([]string, size)
	for i, part := range gjson.Parse(id).Array() {
		if i < len(parts) {
			parts[i] = part.String()
		}
	}
	return parts
}

// ParseID turns an id as a user wrote it into the form in which it is stored.
// A composite one is a JSON array, or its parts with commas between them.
func (t *Table) ParseID(id string) (string, error) {
	parts := []string{id}
	if len(t.Key) > 1 {
		parts = strings.Split(id, ",")
		if strings.HasPrefix(id, "[") && json.Valid([]byte(id)) {
			parts = nil
			for _, part := range gjson.Parse(id).Array() {
				parts = append(parts, part.String())
			}
		}
		if len(parts) != len(t.Key) {
			return "", &mistake.InputError{Problem: fmt.Sprintf(`the id of %s has %d parts; write it as ["a","b"] or a,b`, t, len(t.Key))}
		}
	}
	for i, part := range parts {
		var err error
		if parts[i], err = t.partOfID(&t.Columns[t.Key[i]], string(column.AppendString(nil, part))); err != nil {
			return "", &mistake.InputError{Problem: fmt.Sprintf("%.80q is not an id of %s: %v", id, t, err)}
		}
	}
	return JoinID(parts), nil
}

// RecordID returns the id that a record from the source holds.
func (t *Table) RecordID(record []byte) (string, error) {
	var one [1]string
	parts := one[:0]
	for _, i := range t.Key {
		f := &t.Columns[i]
		part, err := t.partOfID(f, jsonscan.Lookup(jsonscan.String(record), f.From()))
		if err != nil {
			return "", err
		}
		parts = append(parts, part)
	}
	if !slices.ContainsFunc(parts, func(part string) bool { return part != "" }) {
		return "", errors.New("every part of its id is empty")
	}
	if id := JoinID(parts); len(id) <= maxIDBytes {
		return id, nil
	}
	return "", fmt.Errorf("its id is longer than %d bytes", maxIDBytes)
}

// partOfID is KeyText, except that a part of a composite id may be empty text.
func (t *Table) partOfID(f *Field, raw string) (string, error) {
	if raw == `""` && len(t.Key) > 1 && (!f.Fixed || f.Type == loaders.Text) {
		return "", nil
	}
	return KeyText(f, raw)
}

// KeyText returns one part of an id from its JSON.
func KeyText(f *Field, raw string) (string, error) {
	if whole, fraction, ok := strings.Cut(raw, "."); ok && column.IsBigint(whole) && strings.Trim(fraction, "0") == "" && (!f.Fixed || f.Type == loaders.Integer) {
		raw = whole // some encoders write every number as a float
	}
	switch {
	case raw == "" || raw == "null" || raw == `""`:
		return "", fmt.Errorf("it has no value at %q", f.From())
	case raw[0] == '{' || raw[0] == '[':
		return "", fmt.Errorf("the value at %q is not a string or a number", f.From())
	case len(raw) > maxIDBytes:
		return "", fmt.Errorf("the value at %q is longer than %d bytes", f.From(), maxIDBytes)
	case column.IsBigint(raw) && (!f.Fixed || f.Type == loaders.Integer):
		return raw, nil
	}
	as := loaders.Text
	if f.Fixed {
		as = f.Type
	}
	value, fit := column.AppendJSON(nil, as, raw, true)
	if fit == column.Misfit || string(value) == "null" {
		return "", errors.New("the value at " + strconv.Quote(f.From()) + " is not of type " + string(as))
	}
	return string(column.AppendText(nil, as, value)), nil
}

// FitsKey reports whether a row with this id could be in the table.
func (t *Table) FitsKey(id string) bool {
	for i, part := range t.SplitID(id) {
		if t.Columns[t.Key[i]].Type == loaders.Integer && !column.IsBigint(part) {
			return false
		}
	}
	return true
}

// AppendKey appends the canonical JSON of one part of an id.
func AppendKey(dst []byte, as loaders.Type, part string) []byte {
	if as == loaders.Integer || as == loaders.Number || as == loaders.Boolean {
		return append(dst, part...)
	}
	return column.AppendString(dst, part)
}

// IDSQL returns the expression for a row's id, given the table's alias.
func (t *Table) IDSQL(alias string) string {
	parts := make([]string, len(t.Key))
	for i, c := range t.Key {
		parts[i] = alias + "." + t.Columns[c].SQL() + "::text"
		if t.Columns[c].Type == loaders.Timestamp {
			parts[i] = "(to_json(" + alias + "." + t.Columns[c].SQL() + ") #>> '{}')"
		}
	}
	if len(parts) == 1 {
		return parts[0]
	}
	return "array_to_json(ARRAY[" + strings.Join(parts, ", ") + "])::text"
}
