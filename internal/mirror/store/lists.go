package store

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/loaders"
)

// ListState is a row of freshet.lists.
type ListState struct {
	PassedAt, ScannedAt time.Time // zero if there was none
	Pages               int64
	Records             int64
	MaxID               *int64
	Cursor              *Cursor
	Unfinished          json.RawMessage
}

// Cursor is the place of a record in the order of (time of change, id).
type Cursor struct {
	Time time.Time `json:"time"`
	// Raw is the time as the source spelled it. ID is empty if Time was moved back from it.
	Raw json.RawMessage `json:"raw"`
	ID  string          `json:"id,omitempty"`
}

// Fresh reports whether the passes so far make every listed ref fresh.
func (l ListState) Fresh(c Cutoff) bool {
	return !l.PassedAt.IsZero() && !l.PassedAt.Before(c.Expired) && !l.ScannedAt.Before(c.Since)
}

// Before returns the sync time before which a listed ref is stale in spite of
// the passes so far; zero if none is.
func (l ListState) Before(c Cutoff) time.Time {
	switch {
	case l.Fresh(c):
		return time.Time{}
	case l.PassedAt.Before(c.Expired):
		return c.Before()
	default:
		return c.Since
	}
}

// List returns what the passes over the entity's list have established.
func (t *Table) List(ctx context.Context, q db.Querier) (ListState, error) {
	var l ListState
	var passed, scanned *time.Time
	err := q.QueryRow(ctx, `
		SELECT passed_at, scanned_at, pages, records, max_id, cursor, unfinished
		FROM freshet.lists WHERE entity_id = $1`, t.ID).Scan(&passed, &scanned, &l.Pages, &l.Records, &l.MaxID, &l.Cursor, &l.Unfinished)
	if passed != nil && scanned != nil {
		l.PassedAt, l.ScannedAt = *passed, *scanned
	}
	return l, err
}

// SaveList replaces the list's state. After a full scan it also forgets what
// the scan has shown to be gone.
func (t *Table) SaveList(ctx context.Context, q db.Querier, l ListState, scanned bool) error {
	batch := &pgx.Batch{}
	batch.Queue(`
		UPDATE freshet.lists
		SET passed_at = nullif($2, $9::timestamptz), scanned_at = nullif($3, $9::timestamptz),
		    pages = $4, records = $5, max_id = $6, cursor = $7, unfinished = $8
		WHERE entity_id = $1`, t.ID, l.PassedAt, l.ScannedAt, l.Pages, l.Records, l.MaxID, l.Cursor, l.Unfinished, time.Time{})
	if scanned {
		batch.Queue(`DELETE FROM freshet.pages WHERE entity_id = $1 AND used_at < $2 AND get_byte(key, 0) = 0`, t.ID, l.ScannedAt)
		batch.Queue(`DELETE FROM freshet.set_aside WHERE entity_id = $1 AND seen_at < $2`, t.ID, l.ScannedAt)
	}
	if scanned && t.Entity.Get == nil {
		batch.Queue(`DELETE FROM freshet.marks WHERE entity_id = $1 AND slot = 0 AND at < $2`, t.ID, l.ScannedAt)
	}
	return q.SendBatch(ctx, batch).Close()
}

// SaveCursor moves the list's incremental cursor.
func (t *Table) SaveCursor(ctx context.Context, q db.Querier, c *Cursor) error {
	_, err := q.Exec(ctx, `UPDATE freshet.lists SET cursor = $2 WHERE entity_id = $1`, t.ID, c)
	return err
}

// Newest returns the later of c and the places of the records. Of records with
// the same time the last one counts, as in a list that is ordered.
func (t *Table) Newest(c *Cursor, records []json.RawMessage) *Cursor {
	var newest Cursor
	if c != nil {
		newest = *c
	}
	var holder []byte
	for _, record := range records {
		for path := range strings.SplitSeq(t.Entity.List.Incremental.Field, "|") {
			raw := lookup(text(record), path)
			if at, ok := column.Time(raw); ok {
				if !at.Before(newest.Time) {
					newest.Time, newest.Raw, holder = at, json.RawMessage(raw), record
				}
				break
			}
		}
	}
	if holder == nil {
		return c
	}
	id, _ := t.RecordID(holder)
	newest.ID = strings.Clone(id)
	return &newest
}

// absentSQL is true for the refs that a full scan which began at $1 has missed.
// Where there is no get, a child that only a collection has ever supplied is
// not the list's to miss; where there is one, neither is a ref that is not yet loaded.
func (t *Table) absentSQL() string {
	missed := `state = 1 AND ` + ageSQL(ownSlot) + ` < $1`
	if t.Entity.Get == nil {
		missed = `(state = 0 AND coalesce(synced[1], '-infinity') < $1 OR ` + missed + ` AND ` + lastListed + `)`
	}
	// A record that the scan gave and the database refused was not missed.
	return missed + fmt.Sprintf(` AND id NOT IN (SELECT id FROM freshet.failures WHERE entity_id = %d AND slot = 0 AND failed_at >= $1)`, t.ID)
}

// lastListed is true for a ref whose own fields came from the list when they last came.
const lastListed = `(listed_at IS NULL OR synced[1] IS DISTINCT FROM listed_at)`

// CountAbsent counts the refs that a full scan has missed, and those of them
// that are live and were in the list before.
func (t *Table) CountAbsent(ctx context.Context, tx pgx.Tx, began time.Time) (all, listed int64, err error) {
	batch := &pgx.Batch{}
	batch.Queue(`SET LOCAL enable_seqscan = on`)
	batch.Queue(`SELECT count(*), count(*) FILTER (WHERE state = 1 AND `+lastListed+`) FROM `+t.RefsSQL()+` WHERE `+t.absentSQL(), began).
		QueryRow(func(row pgx.Row) error { return row.Scan(&all, &listed) })
	batch.Queue(`SET LOCAL enable_seqscan = off`)
	err = tx.SendBatch(ctx, batch).Close()
	return all, listed, err
}

// AbsentPage returns the next ids that a full scan has missed, in key order.
func (t *Table) AbsentPage(ctx context.Context, q db.Querier, began time.Time, after string, limit int) ([]string, error) {
	return collect[string](ctx, q, `SELECT id FROM `+t.RefsSQL()+` WHERE `+t.absentSQL()+` AND id > $2 ORDER BY id LIMIT $3`, began, after, limit)
}

// LastListed returns those of the ids whose own fields last came from the list.
func (t *Table) LastListed(ctx context.Context, q db.Querier, ids []string) ([]string, error) {
	return collect[string](ctx, q, `SELECT id FROM `+t.RefsSQL()+` WHERE id = ANY ($1) AND `+lastListed, ids)
}

// MaxID returns the greatest id in a table whose key is one integer, or nil.
func (t *Table) MaxID(ctx context.Context, q db.Querier) (id *int64, err error) {
	if key := t.Columns[t.Key[0]]; len(t.Key) == 1 && key.Type == loaders.Integer {
		err = q.QueryRow(ctx, `SELECT max(`+quoted(key)+`) FROM `+t.SQL()).Scan(&id)
	}
	return id, err
}

// Stored implements loaders.PageRequest's function of that name.
func (t *Table) Stored(ctx context.Context, q db.Querier, field string, ids []string) (map[string]json.RawMessage, error) {
	i := t.Column(field)
	if i < 0 {
		return nil, loaders.Permanent(unknownField(field, t.Fields()))
	}
	whole, err := collect[string](ctx, q, `
		SELECT id FROM `+t.RefsSQL()+` WHERE id = ANY ($1) AND hash IS NOT NULL AND listed_at >= $2
		EXCEPT
		SELECT id FROM freshet.marks WHERE entity_id = $3 AND slot = 0 AND id = ANY ($1)`, ids, t.since(ownSlot), t.ID)
	if err != nil {
		return nil, err
	}
	rows, err := t.readRows(ctx, q, whole, []int{i}, NoLock)
	values := make(map[string]json.RawMessage, len(rows))
	for id, row := range rows {
		values[id] = row[i]
	}
	return values, err
}

// Purge removes the deleted rows, and those that no source ever supplied and no
// local edit holds. It forgets the targets of ref fields that could not be
// loaded. It ends a rebuild.
func (s *Store) Purge(ctx context.Context, tx pgx.Tx, t *Table) error {
	if _, err := tx.Exec(ctx, `SET LOCAL freshet.writer = 'on'; SET LOCAL enable_seqscan = on`); err != nil {
		return err
	}
	_, err := tx.Exec(ctx, `
		WITH forgotten AS (
			DELETE FROM `+t.RefsSQL()+` WHERE state = 0 AND id IN (SELECT id FROM freshet.failures WHERE entity_id = $1)
			RETURNING id)
		DELETE FROM freshet.failures WHERE entity_id = $1 AND id IN (SELECT id FROM forgotten)`, t.ID)
	if err != nil {
		return err
	}
	for after := ""; ; {
		ids, err := collect[string](ctx, tx, fmt.Sprintf(`
			SELECT id FROM (SELECT %s COLLATE "C" AS id, _deleted_at FROM %s t) t
			WHERE id > $1 AND (_deleted_at IS NOT NULL OR NOT EXISTS (SELECT FROM %s r WHERE r.id = t.id))
			ORDER BY id LIMIT 50000`, t.IDSQL("t"), t.SQL(), t.RefsSQL()), after)
		if err != nil || len(ids) == 0 {
			return err
		}
		after = ids[len(ids)-1]
		var held map[string][]string
		if s.Held != nil {
			if held, err = s.Held(ctx, tx, t, ids); err != nil {
				return err
			}
		}
		free := ids[:0]
		for _, id := range ids {
			if _, ok := held[id]; !ok {
				free = append(free, id)
			}
		}
		condition, names, arrays := t.keyJoin(free)
		batch := &pgx.Batch{}
		batch.Queue(`DELETE FROM `+t.RefsSQL()+` WHERE id = ANY ($1) AND state = 2`, free)
		batch.Queue(fmt.Sprintf(`DELETE FROM %s t USING %s k(%s) WHERE %s`, t.SQL(), unnestSQL(len(arrays)), strings.Join(names, ", "), condition), arrays...)
		if err := tx.SendBatch(ctx, batch).Close(); err != nil {
			return err
		}
	}
}
