// Package changelog records every change to a record in the transaction that
// makes it, and reads the changes back by cursors that skip nothing.
//
// The changes of one write are one row, an entry, so that logging costs a bulk
// load little. Entries are ordered by a hybrid logical clock in the database.
// A writer reads the clock while it holds the records' locks, so that order is
// the order in which the changes to any one record were applied.
package changelog

import (
	"context"
	"encoding/binary"
	"fmt"
	"strconv"
	"sync"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/freshet-sync/freshet/internal/db"
)

// Change is what one write did to one record.
type Change struct {
	// ID is the record's id, as in freshness.Ref.
	ID     string
	Insert bool
	// Values is a JSON object of the changed columns' new canonical values.
	Values []byte
	// Before is a JSON object of what the changed json columns held, or nil.
	// The feed needs it to report keys that were removed.
	Before []byte
	// UUID and Author identify the change. Append keeps them if UUID is set,
	// which marks a change merged from another site.
	UUID, Author uuid.UUID
}

// An entry ends after this many bytes or changes, so that a reader's memory is
// bounded and an ordinal fits the end of an id.
const (
	entryBytes   = 4 << 20
	entryChanges = 1 << 16
)

var buffers = sync.Pool{New: func() any { return new([]byte) }}

// Append logs changes to an entity's records, which tx has already written or
// locked. Every id minted later is greater than the ids of these changes.
func Append(ctx context.Context, tx pgx.Tx, source, entity string, changes []Change) error {
	var seen int64
	for i := range changes {
		if id := changes[i].UUID; id != uuid.Nil {
			tick, err := tickOf(id)
			if err != nil {
				return err
			}
			seen = max(seen, tick)
		}
	}
	return appendEntries(ctx, tx, source, entity, nil, seen, len(changes), func(dst []byte, i int) []byte {
		return appendChange(dst, &changes[i])
	})
}

// AppendInserts is Append for n new rows, and names their columns only once.
// row returns the id of each and its canonical values, nil where it has none.
func AppendInserts(ctx context.Context, tx pgx.Tx, source, entity string, columns []string, n int, row func(i int) (string, [][]byte)) error {
	return appendEntries(ctx, tx, source, entity, columns, 0, n, func(dst []byte, i int) []byte {
		id, values := row(i)
		return appendInsert(dst, id, columns, values)
	})
}

// appendEntries logs n changes, in as many entries as they need.
func appendEntries(ctx context.Context, tx pgx.Tx, source, entity string, columns []string, seen int64, n int, encode func(dst []byte, i int) []byte) error {
	if n == 0 {
		return nil
	}
	const sql = `SELECT freshet.append_changes($1, $2, $3, $4, $5, $6)`
	names, err := tx.Conn().TypeMap().Encode(pgtype.TextArrayOID, pgtype.TextFormatCode, columns, nil)
	if err != nil {
		return err
	}
	buffer := buffers.Get().(*[]byte)
	defer buffers.Put(buffer)
	for i := 0; i < n; {
		changes, size := append((*buffer)[:0], '['), 0
		for ; i < n && size < entryChanges && len(changes) < entryBytes; i, size = i+1, size+1 {
			changes = append(encode(changes, i), ',')
		}
		changes[len(changes)-1], *buffer = ']', changes
		err := db.ExecText(ctx, tx, sql,
			[]byte(source), []byte(entity), strconv.AppendInt(nil, int64(size), 10), changes, strconv.AppendInt(nil, seen, 10), names)
		if err != nil {
			return fmt.Errorf("log the changes to %s.%s: %w", source, entity, err)
		}
	}
	return nil
}

// Observe advances the clock past id, even if q's transaction rolls back.
func Observe(ctx context.Context, q db.Querier, id uuid.UUID) error {
	tick, err := tickOf(id)
	if err != nil {
		return err
	}
	_, err = q.Exec(ctx, `SELECT freshet.tick($1)`, tick)
	return err
}

// CheckID returns the error that Append and Observe would refuse id with.
func CheckID(id uuid.UUID) error {
	_, err := tickOf(id)
	return err
}

func tickOf(id uuid.UUID) (int64, error) {
	high := binary.BigEndian.Uint64(id[:8])
	// A time past the year 6429 would leave the clock too little room to run.
	if id.Version() != 7 || high>>63 != 0 {
		return 0, fmt.Errorf("the change id %s is not a UUIDv7 with a usable time", id)
	}
	return int64(high>>16<<12 | high&0xfff), nil
}

// Author returns the author of the changes made in this database.
func Author(ctx context.Context, q db.Querier) (uuid.UUID, error) {
	var author uuid.UUID
	err := q.QueryRow(ctx, `SELECT author FROM freshet.change_log_state WHERE singleton`).Scan(&author)
	return author, err
}
