package usertable

import (
	"bytes"
	"context"
	"fmt"
	"strings"
	"sync"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/changelog"
)

// SplitNew separates the rows that do not exist yet from the others.
func SplitNew(rows []*Row) (inserts, existing []*Row) {
	inserts = make([]*Row, 0, len(rows))
	for _, r := range rows {
		if r.Old == nil {
			inserts = append(inserts, r)
		} else {
			existing = append(existing, r)
		}
	}
	return inserts, existing
}

var copyBuffers = sync.Pool{New: func() any { return new([]byte) }}

// Insert writes new rows with COPY.
func Insert(ctx context.Context, tx pgx.Tx, t *catalog.Table, rows []*Row) error {
	if len(rows) == 0 {
		return nil
	}
	columns := ColumnsOf(t, rows)
	names := make([]string, len(columns))
	for n, i := range columns {
		names[n] = t.Columns[i].SQL()
	}
	buffer := copyBuffers.Get().(*[]byte)
	data := (*buffer)[:0]
	for _, r := range rows {
		for _, i := range columns {
			data = append(column.AppendCopy(data, t.Columns[i].Type, r.Values[i]), '\t')
		}
		data[len(data)-1], r.Changed = '\n', true
	}
	sql := fmt.Sprintf(`COPY %s (%s) FROM STDIN`, t.SQL(), strings.Join(names, ", "))
	_, err := tx.Conn().PgConn().CopyFrom(ctx, bytes.NewReader(data), sql)
	if err == nil { // else the driver may still be reading it
		*buffer = data
		copyBuffers.Put(buffer)
	}
	return err
}

// LogInserts adds rows that Insert has written to the change log.
func LogInserts(ctx context.Context, tx pgx.Tx, t *catalog.Table, rows []*Row) error {
	columns := ColumnsOf(t, rows)
	names, values := make([]string, len(columns)), make([][]byte, len(columns))
	for n, i := range columns {
		names[n] = t.Columns[i].Column
	}
	return changelog.AppendInserts(ctx, tx, t.Source.Name, t.Entity.Name, names, len(rows), func(row int) (string, [][]byte) {
		for n, i := range columns {
			values[n] = rows[row].Values[i]
		}
		return rows[row].ID, values
	})
}
