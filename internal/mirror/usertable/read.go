// Package usertable reads and writes the rows of the tables that users query.
// It knows nothing of freshness: package store decides what is written.
package usertable

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/loaders"
)

// Values are a row's columns in canonical JSON, by column name.
type Values map[string]json.RawMessage

// Lock is how rows are read.
//
// An editor locks a row and then, in its trigger, the ref. Freshet's own writes
// lock the ref first, so they must not wait for the row: they start over.
type Lock string

// Locked rows stay so until the transaction ends.
const (
	NoLock     Lock = ""
	WriterLock Lock = " FOR NO KEY UPDATE OF t NOWAIT" // in a transaction of store.Tx
	EditorLock Lock = " FOR NO KEY UPDATE OF t"
)

// Read returns all columns of the rows that exist, by id.
func Read(ctx context.Context, q db.Querier, t *catalog.Table, ids []string, lock Lock) (map[string]Values, error) {
	columns := make([]int, len(t.Columns))
	for i := range columns {
		columns[i] = i
	}
	found, err := ReadColumns(ctx, q, t, ids, columns, lock)
	rows := make(map[string]Values, len(found))
	for id, values := range found {
		rows[id] = make(Values, len(values))
		for i, value := range values {
			rows[id][t.Columns[i].Column] = value
		}
	}
	return rows, err
}

// ReadColumns returns the given columns of the rows that exist, by id.
func ReadColumns(ctx context.Context, q db.Querier, t *catalog.Table, ids []string, columns []int, lock Lock) (map[string][][]byte, error) {
	found := map[string][][]byte{}
	if ids = slices.DeleteFunc(slices.Clone(ids), func(id string) bool { return !t.FitsKey(id) }); len(ids) == 0 {
		return found, nil
	}
	condition, names, arrays := keyJoin(t, ids)
	var sql strings.Builder
	sql.WriteString("SELECT k.n")
	for _, i := range columns {
		fmt.Fprintf(&sql, ", to_json(t.%s)", t.Columns[i].SQL())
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
				values[columns[i]] = column.Null
			}
		}
		found[ids[n-1]] = values
	}
	return found, rows.Err()
}

// keyJoin returns the condition that matches the table t to the rows of k, whose
// columns k1, k2... hold the key as text, and the arrays for those columns.
func keyJoin(t *catalog.Table, ids []string) (condition string, names []string, arrays []any) {
	parts := make([][]string, len(t.Key))
	for _, id := range ids {
		for i, part := range t.SplitID(id) {
			parts[i] = append(parts[i], part)
		}
	}
	conditions := make([]string, len(t.Key))
	for i, c := range t.Key {
		names, arrays = append(names, fmt.Sprintf("k%d", i+1)), append(arrays, parts[i])
		conditions[i] = fmt.Sprintf("t.%s = k.k%d::%s", t.Columns[c].SQL(), i+1, column.SQLType(t.Columns[c].Type))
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

// MaxID returns the greatest id in a table whose key is one integer, or nil.
func MaxID(ctx context.Context, q db.Querier, t *catalog.Table) (id *int64, err error) {
	if key := t.Columns[t.Key[0]]; len(t.Key) == 1 && key.Type == loaders.Integer {
		err = q.QueryRow(ctx, `SELECT max(`+key.SQL()+`) FROM `+t.SQL()).Scan(&id)
	}
	return id, err
}

// filledSQL is true for a live row t with a value in one of a slot's fields.
func filledSQL(t *catalog.Table, slot int16) string {
	filled := []string{"false"}
	for _, f := range t.Fields() {
		if f.Slot == slot {
			filled = append(filled, "t."+f.SQL()+" IS NOT NULL")
		}
	}
	return "t._deleted_at IS NULL AND (" + strings.Join(filled, " OR ") + ")"
}

// Filled returns those of the ids whose live rows have a value in one of a slot's fields.
func Filled(ctx context.Context, q db.Querier, t *catalog.Table, slot int16, ids []string) ([]string, error) {
	if ids = slices.DeleteFunc(slices.Clone(ids), func(id string) bool { return !t.FitsKey(id) }); len(ids) == 0 {
		return nil, nil
	}
	condition, names, arrays := keyJoin(t, ids)
	return db.Collect[string](ctx, q, fmt.Sprintf(`SELECT ($%d::text[])[k.n] FROM %s WITH ORDINALITY k(%s, n) JOIN %s t ON %s WHERE %s`,
		len(arrays)+1, unnestSQL(len(arrays)), strings.Join(names, ", "), t.SQL(), condition, filledSQL(t, slot)), append(arrays, ids)...)
}

// OtherFilled returns up to n further ids of the kind that Filled does.
func OtherFilled(ctx context.Context, q db.Querier, t *catalog.Table, slot int16, except []string, n int) ([]string, error) {
	return db.Collect[string](ctx, q, fmt.Sprintf(`SELECT %[1]s FROM %[2]s t WHERE %[3]s AND %[1]s <> ALL ($1) LIMIT $2`,
		t.IDSQL("t"), t.SQL(), filledSQL(t, slot)), except, n)
}
