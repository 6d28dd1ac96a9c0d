package replica

import (
	"encoding/json"
	"fmt"

	"github.com/google/uuid"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/changelog"
	"github.com/freshet-sync/freshet/internal/mirror/usertable"
	"github.com/freshet-sync/freshet/loaders"
)

// target is a locked record that changes are merged into.
type target struct {
	entity  *entityMerge
	id      string
	stamps  *stamps
	existed bool
	// row is the record after the changes so far; nil while there is none.
	row usertable.Values
	// edit holds what they have changed; nil if nothing.
	edit usertable.Values
	// direct says that a change was applied that the outbox does not hear of.
	direct bool

	// At the site that owns the API: the columns to answer for, and the record
	// that took this one's place when the source gave it its real id.
	refused     map[*catalog.Field]bool
	replacement *target
}

// win is a field that a change has won, with its canonical value.
type win struct {
	*catalog.Field
	value json.RawMessage
}

func isLive(row usertable.Values) bool {
	return row != nil && isNull(row[catalog.DeletedAt]) && isNull(row[catalog.DeletedLocallyAt])
}

// decide merges one change into its record, in memory.
func (m *merger) decide(r *target, c *arrival) {
	deletion := r.stamps.at(deletedPlace)
	wins, fieldless := r.contest(c, m.columnNames)
	// A change with no fields, of a table that has only its key, still makes the row.
	news := len(wins) > 0 || fieldless && r.row == nil
	if !m.source.Local && !m.owners[c.author] && (news || r.replacement != nil) {
		m.review(r, c, wins, deletion)
		return
	}
	if !news {
		return
	}
	if r.row == nil && deletion != uuid.Nil && find(wins, catalog.DeletedAt) == nil {
		// The row was removed outright, as by TRUNCATE. Elsewhere it is a tombstone.
		wins = append(wins, win{r.column(catalog.DeletedAt), timestamp(timeOf(deletion))})
	}
	if r.apply(wins, c.id, c.author) {
		r.direct = true
		m.counts.Merged++
	}
}

// contest stamps and returns the fields that c wins. A field that has no column
// or does not fit it is left for a later attempt, as c's problem.
func (r *target) contest(c *arrival, columnNames map[[2]string]string) (wins []win, fieldless bool) {
	t := r.entity.table
	fieldless = true
	wins = make([]win, 0, len(c.Fields))
	for _, f := range c.Fields {
		i := t.Column(f.Name)
		if name := columnNames[[2]string{c.Entity, f.Name}]; i < 0 && name != "" {
			i = t.Column(name)
		}
		if i < 0 {
			c.problem, fieldless = fmt.Sprintf("%s has no column %.80q%s", t, f.Name, declareIt), false
			continue
		}
		field := &t.Columns[i]
		if field.KeyPart > 0 {
			continue
		}
		place := placeOf(field)
		if fieldless = false; !later(c.id, r.stamps.at(place)) {
			continue
		}
		value, fits := fromWire(field.Type, f.Value)
		if !fits {
			c.problem = fmt.Sprintf("its value for %q does not fit the column, which is %s", field.Column, field.Type)
			continue
		}
		r.stamps.raise(place, c.id)
		wins = append(wins, win{field, value})
	}
	return wins, fieldless
}

func find(wins []win, name string) json.RawMessage {
	for _, w := range wins {
		if w.Column == name {
			return w.value
		}
	}
	return nil
}

func (r *target) column(name string) *catalog.Field {
	return &r.entity.table.Columns[r.entity.table.Column(name)]
}

func (r *target) differs(w win) bool { return !column.Equal(w.Type, r.row[w.Column], w.value) }

// apply sets fields and logs those that change, under the given id or, if that
// is uuid.Nil, as this site's own change. It reports whether any did.
func (r *target) apply(wins []win, id, author uuid.UUID) bool {
	change := changelog.Change{ID: r.id, Insert: r.row == nil, UUID: id, Author: author}
	if change.Insert {
		r.row = make(usertable.Values, len(r.entity.table.Columns))
		r.edit = r.row
		wins = append(r.key(), wins...)
	}
	for _, w := range wins {
		if !r.differs(w) {
			continue
		}
		change.Values = appendMember(change.Values, w.Column, w.value)
		if old := r.row[w.Column]; w.Type == loaders.JSON && !isNull(old) {
			change.Before = appendMember(change.Before, w.Column, old)
		}
		if r.edit == nil {
			r.edit = usertable.Values{}
		}
		r.row[w.Column], r.edit[w.Column] = w.value, w.value
	}
	if change.Values == nil {
		return false
	}
	r.entity.log = append(r.entity.log, change)
	return true
}

// key returns the columns of the record's id.
func (r *target) key() []win {
	t := r.entity.table
	key := make([]win, len(t.Key))
	for i, part := range t.SplitID(r.id) {
		key[i].Field = &t.Columns[t.Key[i]]
		if key[i].value, _ = fromWire(key[i].Type, part); isNull(key[i].value) {
			key[i].value = column.AppendString(nil, part) // for the store to refuse
		}
	}
	return key
}

// appendMember adds a member to a JSON object, or starts one.
func appendMember(object []byte, name string, value []byte) []byte {
	if object == nil {
		object = append(make([]byte, 0, 128), '{')
	} else {
		object[len(object)-1] = ','
	}
	object = append(column.AppendString(object, name), ':')
	return append(append(object, value...), '}')
}
