package store

import (
	"bytes"
	"context"
	"fmt"
	"strings"
	"sync"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/internal/mirror/changelog"
)

// splitNew separates the rows that do not exist yet from the others.
func splitNew(rows []*row) (inserts, existing []*row) {
	inserts = make([]*row, 0, len(rows))
	for _, r := range rows {
		if r.old == nil {
			inserts = append(inserts, r)
		} else {
			existing = append(existing, r)
		}
	}
	return inserts, existing
}

var copyBuffers = sync.Pool{New: func() any { return new([]byte) }}

func (t *Table) insertRows(ctx context.Context, tx pgx.Tx, rows []*row) error {
	if len(rows) == 0 {
		return nil
	}
	columns := t.columnsOf(rows)
	names := make([]string, len(columns))
	for n, i := range columns {
		names[n] = quoted(t.Columns[i])
	}
	buffer := copyBuffers.Get().(*[]byte)
	data := (*buffer)[:0]
	for _, r := range rows {
		for _, i := range columns {
			data = append(column.AppendCopy(data, t.Columns[i].Type, r.values[i]), '\t')
		}
		data[len(data)-1], r.changed = '\n', true
	}
	sql := fmt.Sprintf(`COPY %s (%s) FROM STDIN`, t.SQL(), strings.Join(names, ", "))
	_, err := tx.Conn().PgConn().CopyFrom(ctx, bytes.NewReader(data), sql)
	if err == nil { // else the driver may still be reading it
		*buffer = data
		copyBuffers.Put(buffer)
	}
	return err
}

// logInserts adds rows that insertRows has written to the change log.
func (t *Table) logInserts(ctx context.Context, tx pgx.Tx, rows []*row) error {
	columns := t.columnsOf(rows)
	names, values := make([]string, len(columns)), make([][]byte, len(columns))
	for n, i := range columns {
		names[n] = t.Columns[i].Column
	}
	return changelog.AppendInserts(ctx, tx, t.Source.Name, t.Entity.Name, names, len(rows), func(row int) (string, [][]byte) {
		for n, i := range columns {
			values[n] = rows[row].values[i]
		}
		return rows[row].id, values
	})
}
