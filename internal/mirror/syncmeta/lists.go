package syncmeta

import (
	"context"
	"encoding/json"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
)

// ListState is a row of freshet.lists.
type ListState struct {
	PassedAt, ScannedAt time.Time // zero if there was none
	Pages               int64
	Records             int64
	MaxID               *int64
	Cursor              *Cursor
	Unfinished          json.RawMessage
	// Doubted says that a doubt stands which only a full scan can settle. SaveList ignores it.
	Doubted bool
}

// Cursor is the place of a record in the order of (time of change, id).
type Cursor struct {
	Time time.Time `json:"time"`
	// Raw is the time as the source spelled it. ID is empty if Time was moved back from it.
	Raw json.RawMessage `json:"raw"`
	ID  string          `json:"id,omitempty"`
	// Zoneless says that Raw names no zone and the source has none, so that Time may be off by hours.
	Zoneless bool `json:"zoneless,omitempty"`
	// Witness is a record that changed at Time or later, so that a pass from there has to give it.
	Witness string `json:"witness,omitempty"`
	// Proven says that a pass has given its witness, with the bound moved back by Overlap.
	Proven  bool          `json:"proven,omitempty"`
	Overlap time.Duration `json:"overlap,omitempty"`
	// Quiet says that Time is when a scan began, because the source refused that of its last change as too old.
	Quiet bool `json:"quiet,omitempty"`
}

// List returns what the passes over the entity's list have established.
func List(ctx context.Context, q db.Querier, t *catalog.Table) (ListState, error) {
	var l ListState
	var passed, scanned *time.Time
	err := q.QueryRow(ctx, `
		SELECT passed_at, scanned_at, pages, records, max_id, cursor, unfinished,
		       EXISTS (SELECT FROM freshet.doubts WHERE entity_id = $1 AND loader = $2 AND kind = ANY ($3))
		FROM freshet.lists WHERE entity_id = $1`, t.ID, catalog.ListLoader, []DoubtKind{DoubtPass, DoubtDeletions, DoubtEmptied},
	).Scan(&passed, &scanned, &l.Pages, &l.Records, &l.MaxID, &l.Cursor, &l.Unfinished, &l.Doubted)
	if passed != nil && scanned != nil {
		l.PassedAt, l.ScannedAt = *passed, *scanned
	}
	return l, err
}

// SaveList replaces the list's state. After a full scan it also forgets what
// the scan has shown to be gone.
func SaveList(ctx context.Context, q db.Querier, t *catalog.Table, l ListState, scanned bool) error {
	batch := &pgx.Batch{}
	batch.Queue(`
		UPDATE freshet.lists
		SET passed_at = nullif($2, $9::timestamptz), scanned_at = nullif($3, $9::timestamptz),
		    pages = $4, records = $5, max_id = $6, cursor = $7, unfinished = $8
		WHERE entity_id = $1`, t.ID, l.PassedAt, l.ScannedAt, l.Pages, l.Records, l.MaxID, l.Cursor, l.Unfinished, time.Time{})
	queueForgetIncremental(batch, t, l.PassedAt)
	if scanned {
		batch.Queue(`DELETE FROM freshet.deletion_bases WHERE entity_id = $1`, t.ID)
		batch.Queue(`DELETE FROM freshet.pages WHERE entity_id = $1 AND used_at < $2 AND get_byte(key, 0) = 0`, t.ID, l.ScannedAt)
		batch.Queue(`DELETE FROM freshet.set_aside WHERE entity_id = $1 AND seen_at < $2`, t.ID, l.ScannedAt)
	}
	if scanned && t.Entity.Get == nil {
		batch.Queue(`DELETE FROM freshet.marks WHERE entity_id = $1 AND `+isOwn+` AND at < $2`, t.ID, l.ScannedAt)
	}
	return q.SendBatch(ctx, batch).Close()
}

// SaveCursor moves the list's incremental cursor.
func SaveCursor(ctx context.Context, q db.Querier, t *catalog.Table, c *Cursor) error {
	_, err := q.Exec(ctx, `UPDATE freshet.lists SET cursor = $2 WHERE entity_id = $1`, t.ID, c)
	return err
}

// absentSQL is true for the refs that a full scan which began at $1 has missed.
// Where there is no get, a child that only a collection has ever supplied is
// not the list's to miss; where there is one, neither is a ref that is not yet loaded.
func absentSQL(t *catalog.Table) string {
	missed := isLive + ` AND ` + ageSQL(catalog.OwnSlot) + ` < $1`
	if t.Entity.Get == nil {
		missed = `(` + isWanted + ` AND coalesce(synced[1], '-infinity') < $1 OR ` + missed + ` AND ` + lastListed + `)`
	}
	// A record that the scan gave and the database refused was not missed.
	return missed + fmt.Sprintf(` AND id NOT IN (SELECT id FROM freshet.failures WHERE entity_id = %d AND `+isOwn+` AND failed_at >= $1)`, t.ID)
}

// lastListed is true for a ref whose own fields came from the list when they last came.
const lastListed = `(listed_at IS NULL OR synced[1] IS DISTINCT FROM listed_at)`

// CountAbsent counts the refs that a full scan has missed, and those of them
// that are live and were in the list before.
func CountAbsent(ctx context.Context, tx pgx.Tx, t *catalog.Table, began time.Time) (all, listed int64, err error) {
	batch := &pgx.Batch{}
	batch.Queue(`SET LOCAL enable_seqscan = on`)
	batch.Queue(`SELECT count(*), count(*) FILTER (WHERE `+isLive+` AND `+lastListed+`) FROM `+refs(t)+` WHERE `+absentSQL(t), began).
		QueryRow(func(row pgx.Row) error { return row.Scan(&all, &listed) })
	batch.Queue(`SET LOCAL enable_seqscan = off`)
	err = tx.SendBatch(ctx, batch).Close()
	return all, listed, err
}

// AbsentPage returns the next ids that a full scan has missed, in key order.
func AbsentPage(ctx context.Context, q db.Querier, t *catalog.Table, began time.Time, after string, limit int) ([]string, error) {
	return db.Collect[string](ctx, q, `SELECT id FROM `+refs(t)+` WHERE `+absentSQL(t)+` AND id > $2 ORDER BY id LIMIT $3`, began, after, limit)
}
