package changelog

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strconv"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"
	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/internal/column"
)

// appendChange appends one element of an entry; see the table change_log.
func appendChange(dst []byte, c *Change) []byte {
	dst = column.AppendString(append(dst, '['), c.ID)
	dst = strconv.AppendBool(append(dst, ','), c.Insert)
	dst = appendOr(append(dst, ','), c.Values, "{}")
	dst = appendOr(append(dst, ','), c.Before, "null")
	if c.UUID != uuid.Nil {
		dst = fmt.Appendf(dst, `,"%s","%s"`, c.UUID, c.Author)
	}
	return append(dst, ']')
}

func appendOr(dst, value []byte, otherwise string) []byte {
	if len(value) == 0 {
		return append(dst, otherwise...)
	}
	return append(dst, value...)
}

// appendInsert appends the element for a new row. Only a row that lacks one of
// the entry's columns has to name the others.
func appendInsert(dst []byte, id string, columns []string, values [][]byte) []byte {
	dst = append(column.AppendString(append(dst, '['), id), ",true,"...)
	if slices.ContainsFunc(values, func(value []byte) bool { return value == nil }) {
		return append(appendObject(dst, columns, values), ']')
	}
	separator := byte('[')
	for _, value := range values {
		dst, separator = append(append(dst, separator), value...), ','
	}
	return append(dst, "]]"...)
}

// appendObject appends a JSON object of the values that are not nil.
func appendObject[T string | []byte](dst []byte, columns []string, values []T) []byte {
	dst = append(dst, '{')
	start := len(dst)
	for i, value := range values {
		if len(value) == 0 {
			continue
		}
		if len(dst) > start {
			dst = append(dst, ',')
		}
		dst = append(append(column.AppendString(dst, columns[i]), ':'), value...)
	}
	return append(dst, '}')
}

const entryColumns = `tick, first_id, author, entity, logged_at, columns, changes`

type entry struct {
	tick    int64
	first   Logged
	columns []string
	changes string
}

func scanEntry(rows pgx.Rows) (entry, error) {
	var e entry
	err := rows.Scan(&e.tick, (*[16]byte)(&e.first.UUID), (*[16]byte)(&e.first.Author), &e.first.Entity, &e.first.LoggedAt, &e.columns, &e.changes)
	return e, err
}

// decode appends the changes from the given ordinal on, until dst has limit of
// them. It returns the ordinal of the first one left, or zero if none is.
func (e entry) decode(dst []Logged, from int64, limit int) (_ []Logged, left int64) {
	ordinal := int64(-1)
	var values []string
	var object []byte
	gjson.Parse(e.changes).ForEach(func(_, change gjson.Result) bool {
		if ordinal++; ordinal < from {
			return true
		}
		if len(dst) >= limit {
			left = ordinal
			return false
		}
		var parts [6]gjson.Result
		copy(parts[:], change.Array())
		c := e.first
		c.ID, c.Insert = parts[0].Str, parts[1].Bool()
		if parts[2].IsArray() {
			values = values[:0]
			for _, value := range parts[2].ForEach {
				values = append(values, value.Raw)
			}
			object = appendObject(object[:0], e.columns, values)
			c.Values = slices.Clone(object)
		} else {
			c.Values = []byte(parts[2].Raw)
		}
		if parts[3].IsObject() {
			c.Before = []byte(parts[3].Raw)
		}
		if c.Merged = parts[4].Exists(); c.Merged {
			c.UUID, _ = uuid.Parse(parts[4].Str) // written by appendChange
			c.Author, _ = uuid.Parse(parts[5].Str)
		} else {
			binary.BigEndian.PutUint32(c.UUID[12:], binary.BigEndian.Uint32(c.UUID[12:])+uint32(ordinal))
		}
		dst = append(dst, c)
		return true
	})
	return dst, left
}
