package store

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/changelog"
	"github.com/freshet-sync/freshet/loaders"
)

// row is a change to one row of a user's table. Both slices go by the table's
// columns and hold canonical JSON.
type row struct {
	id      string
	values  [][]byte // nil: leave the column alone
	old     [][]byte // nil: the row does not exist
	changed bool     // set by saveRows and insertRows
}

func quoted(f Field) string { return db.Quote(f.Column) }

// keyJoin returns the condition that matches the table t to the rows of k, whose
// columns k1, k2... hold the key as text, and the arrays for those columns.
func (t *Table) keyJoin(ids []string) (condition string, names []string, arrays []any) {
	parts := make([][]string, len(t.Key))
	for _, id := range ids {
		for i, part := range t.SplitID(id) {
			parts[i] = append(parts[i], part)
		}
	}
	conditions := make([]string, len(t.Key))
	for i, c := range t.Key {
		names, arrays = append(names, fmt.Sprintf("k%d", i+1)), append(arrays, parts[i])
		conditions[i] = fmt.Sprintf("t.%s = k.k%d::%s", quoted(t.Columns[c]), i+1, column.SQLType(t.Columns[c].Type))
	}
	return strings.Join(conditions, " AND "), names, arrays
}

func unnestSQL(arrays int) string {
	params := make([]string, arrays)
	for i := range params {
		params[i] = fmt.Sprintf("$%d::text[]", i+1)
	}
	return "unnest(" + strings.Join(params, ", ") + ")"
}

// Lock is how rows are read.
//
// An editor locks a row and then, in its trigger, the ref. Freshet's own writes
// lock the ref first, so they must not wait for the row: they start over.
type Lock string

// Locked rows stay so until the transaction ends.
const (
	NoLock     Lock = ""
	WriterLock Lock = " FOR NO KEY UPDATE OF t NOWAIT" // in a transaction of Store.Tx
	EditorLock Lock = " FOR NO KEY UPDATE OF t"
)

// readRows returns the given columns of the rows that exist, by id.
func (t *Table) readRows(ctx context.Context, q db.Querier, ids []string, columns []int, lock Lock) (map[string][][]byte, error) {
	found := map[string][][]byte{}
	if ids = slices.DeleteFunc(slices.Clone(ids), func(id string) bool { return !t.fitsKey(id) }); len(ids) == 0 {
		return found, nil
	}
	condition, names, arrays := t.keyJoin(ids)
	var sql strings.Builder
	sql.WriteString("SELECT k.n")
	for _, i := range columns {
		fmt.Fprintf(&sql, ", to_json(t.%s)", quoted(t.Columns[i]))
	}
	fmt.Fprintf(&sql, " FROM %s WITH ORDINALITY k(%s, n) JOIN %s t ON %s", unnestSQL(len(arrays)), strings.Join(names, ", "), t.SQL(), condition)
	sql.WriteString(string(lock))
	rows, _ := q.Query(ctx, sql.String(), arrays...)
	defer rows.Close()
	targets := make([]any, len(columns)+1)
	var n int
	targets[0] = &n
	for rows.Next() {
		if err := rows.Scan(targets...); err != nil {
			return nil, err
		}
		values := make([][]byte, len(t.Columns))
		for i, raw := range rows.RawValues()[1:] {
			if values[columns[i]] = bytes.Clone(raw); raw == nil {
				values[columns[i]] = null
			}
		}
		found[ids[n-1]] = values
	}
	return found, rows.Err()
}

// columnsOf returns the columns to which one of the rows gives a value.
func (t *Table) columnsOf(rows []*row) []int {
	var columns []int
	for i := range t.Columns {
		if slices.ContainsFunc(rows, func(r *row) bool { return r.values[i] != nil }) {
			columns = append(columns, i)
		}
	}
	return columns
}

// saveRows inserts the new rows and updates those that differ, and returns
// what changed. A row that does not differ is not touched.
func (t *Table) saveRows(ctx context.Context, tx pgx.Tx, rows []*row) ([]changelog.Change, error) {
	if len(rows) == 0 {
		return nil, nil
	}
	var inserts, updates []*row
	changes := make([]changelog.Change, 0, len(rows))
	differs := make([]bool, len(t.Columns))
	labels := make([][]byte, len(t.Columns))
	for i, c := range t.Columns {
		labels[i] = append(column.AppendString(nil, c.Column), ':')
	}
	var log []byte
	for _, r := range rows {
		start := len(log)
		log = append(log, '{')
		var before []byte
		for i, value := range r.values {
			c := &t.Columns[i]
			switch {
			case value == nil:
				continue
			case r.old == nil && i > t.deletedAt() && isNull(value):
				continue
			case r.old != nil && column.Equal(c.Type, r.old[i], value):
				continue
			case r.old != nil:
				differs[i] = true
				if c.Type == loaders.JSON {
					before = append(append(append(before, ','), labels[i]...), r.old[i]...)
				}
			}
			log = append(append(append(log, labels[i]...), value...), ',')
		}
		if r.changed = len(log) > start+1; !r.changed {
			log = log[:start]
			continue
		}
		log[len(log)-1] = '}'
		if before != nil {
			before = append(before, '}')
			before[0] = '{'
		}
		changes = append(changes, changelog.Change{ID: r.id, Insert: r.old == nil, Values: log[start:], Before: before})
		if r.old == nil {
			inserts = append(inserts, r)
		} else {
			updates = append(updates, r)
		}
	}
	if err := t.updateRows(ctx, tx, updates, differs); err != nil {
		return nil, err
	}
	return changes, t.insertRows(ctx, tx, inserts)
}

// updateRows sets the columns that differ in any of the rows. The rows are
// locked, so one without a new value for such a column gets its old one again.
func (t *Table) updateRows(ctx context.Context, tx pgx.Tx, rows []*row, differs []bool) error {
	if len(rows) == 0 {
		return nil
	}
	ids := make([]string, len(rows))
	for i, r := range rows {
		ids[i] = r.id
	}
	condition, names, arrays := t.keyJoin(ids)
	var sets []string
	for i, c := range t.Columns {
		if !differs[i] {
			continue
		}
		values := make([]*string, len(rows))
		for n, r := range rows {
			value := r.values[i]
			if value == nil {
				value = r.old[i]
			}
			if !isNull(value) {
				values[n] = new(text(column.AppendText(nil, c.Type, value)))
			}
		}
		names, arrays = append(names, fmt.Sprintf("v%d", i)), append(arrays, values)
		sets = append(sets, fmt.Sprintf("%s = k.v%d::%s", quoted(c), i, column.SQLType(c.Type)))
	}
	_, err := tx.Exec(ctx, fmt.Sprintf(`UPDATE %s t SET %s FROM %s k(%s) WHERE %s`,
		t.SQL(), strings.Join(sets, ", "), unnestSQL(len(arrays)), strings.Join(names, ", "), condition), arrays...)
	return err
}

// Values are a row's columns in canonical JSON, by column name.
type Values map[string]json.RawMessage

// Rows returns all columns of the rows that exist, by id.
func (t *Table) Rows(ctx context.Context, q db.Querier, ids []string, lock Lock) (map[string]Values, error) {
	columns := make([]int, len(t.Columns))
	for i := range columns {
		columns[i] = i
	}
	found, err := t.readRows(ctx, q, ids, columns, lock)
	rows := make(map[string]Values, len(found))
	for id, values := range found {
		rows[id] = make(Values, len(values))
		for i, value := range values {
			rows[id][t.Columns[i].Column] = value
		}
	}
	return rows, err
}

// Edit is a change to a row that does not come from the source.
type Edit struct {
	ID string
	// Values has no need of the key. A row that does not exist is inserted.
	Values Values
}

// Edit writes values that already fit their columns, one Edit per id, in a
// transaction of Store.Tx. It returns what really changed, for the caller to
// log, and has the source's next answer compared with the rows themselves.
func (t *Table) Edit(ctx context.Context, tx pgx.Tx, edits []Edit) ([]changelog.Change, error) {
	rows, ids := make([]*row, len(edits)), make([]string, len(edits))
	for n, edit := range edits {
		if !t.fitsKey(edit.ID) {
			return nil, &InputError{fmt.Sprintf("%.80q is not an id of %s", edit.ID, t)}
		}
		rows[n], ids[n] = &row{id: edit.ID, values: make([][]byte, len(t.Columns))}, edit.ID
		for name, value := range edit.Values {
			i, ok := t.byColumn[name]
			if !ok {
				return nil, &UnknownError{Kind: "field", Name: name}
			}
			rows[n].values[i] = value
		}
		for part, value := range t.SplitID(edit.ID) {
			rows[n].values[t.Key[part]] = appendKey(nil, t.Columns[t.Key[part]].Type, value)
		}
	}
	if _, err := tx.Exec(ctx, `UPDATE `+t.RefsSQL()+` SET hash = NULL, validators = NULL WHERE id = ANY ($1)`, ids); err != nil {
		return nil, err
	}
	old, err := t.readRows(ctx, tx, ids, t.columnsOf(rows), WriterLock)
	if err != nil {
		return nil, err
	}
	for _, r := range rows {
		r.old = old[r.id]
	}
	return t.saveRows(ctx, tx, rows)
}
