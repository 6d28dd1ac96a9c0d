package usertable

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/internal/jsonscan"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/changelog"
	"github.com/freshet-sync/freshet/loaders"
)

// Row is a change to one row of a user's table. Both slices go by the table's
// columns and hold canonical JSON.
type Row struct {
	ID      string
	Values  [][]byte // nil: leave the column alone
	Old     [][]byte // nil: the row does not exist
	Changed bool     // set by Save and Insert
}

// ColumnsOf returns the columns to which one of the rows gives a value.
func ColumnsOf(t *catalog.Table, rows []*Row) []int {
	var columns []int
	for i := range t.Columns {
		if slices.ContainsFunc(rows, func(r *Row) bool { return r.Values[i] != nil }) {
			columns = append(columns, i)
		}
	}
	return columns
}

// Save inserts the new rows and updates those that differ, and returns
// what changed. A row that does not differ is not touched.
func Save(ctx context.Context, tx pgx.Tx, t *catalog.Table, rows []*Row) ([]changelog.Change, error) {
	if len(rows) == 0 {
		return nil, nil
	}
	var inserts, updates []*Row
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
		for i, value := range r.Values {
			c := &t.Columns[i]
			switch {
			case value == nil:
				continue
			case r.Old == nil && i > t.DeletedAtIndex() && column.IsNull(value):
				continue
			case r.Old != nil && column.Equal(c.Type, r.Old[i], value):
				continue
			case r.Old != nil:
				differs[i] = true
				if c.Type == loaders.JSON {
					before = append(append(append(before, ','), labels[i]...), r.Old[i]...)
				}
			}
			log = append(append(append(log, labels[i]...), value...), ',')
		}
		if r.Changed = len(log) > start+1; !r.Changed {
			log = log[:start]
			continue
		}
		log[len(log)-1] = '}'
		if before != nil {
			before = append(before, '}')
			before[0] = '{'
		}
		changes = append(changes, changelog.Change{ID: r.ID, Insert: r.Old == nil, Values: log[start:], Before: before})
		if r.Old == nil {
			inserts = append(inserts, r)
		} else {
			updates = append(updates, r)
		}
	}
	if err := updateRows(ctx, tx, t, updates, differs); err != nil {
		return nil, err
	}
	return changes, Insert(ctx, tx, t, inserts)
}

// updateRows sets the columns that differ in any of the rows. The rows are
// locked, so one without a new value for such a column gets its old one again.
func updateRows(ctx context.Context, tx pgx.Tx, t *catalog.Table, rows []*Row, differs []bool) error {
	if len(rows) == 0 {
		return nil
	}
	ids := make([]string, len(rows))
	for i, r := range rows {
		ids[i] = r.ID
	}
	condition, names, arrays := keyJoin(t, ids)
	var sets []string
	for i, c := range t.Columns {
		if !differs[i] {
			continue
		}
		values := make([]*string, len(rows))
		for n, r := range rows {
			value := r.Values[i]
			if value == nil {
				value = r.Old[i]
			}
			if !column.IsNull(value) {
				values[n] = new(jsonscan.String(column.AppendText(nil, c.Type, value)))
			}
		}
		names, arrays = append(names, fmt.Sprintf("v%d", i)), append(arrays, values)
		sets = append(sets, fmt.Sprintf("%s = k.v%d::%s", c.SQL(), i, column.SQLType(c.Type)))
	}
	_, err := tx.Exec(ctx, fmt.Sprintf(`UPDATE %s t SET %s FROM %s k(%s) WHERE %s`,
		t.SQL(), strings.Join(sets, ", "), unnestSQL(len(arrays)), strings.Join(names, ", "), condition), arrays...)
	return err
}

// Remove deletes rows for good, without logging it.
func Remove(ctx context.Context, tx pgx.Tx, t *catalog.Table, ids []string) error {
	condition, names, arrays := keyJoin(t, ids)
	_, err := tx.Exec(ctx, fmt.Sprintf(`DELETE FROM %s t USING %s k(%s) WHERE %s`,
		t.SQL(), unnestSQL(len(arrays)), strings.Join(names, ", "), condition), arrays...)
	return err
}
