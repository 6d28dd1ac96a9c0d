package changelog

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
)

// pruneBatch is the most entries that one statement deletes.
const pruneBatch = 500

// Prune deletes the entries that are older than retention and not bookmarked, and
// counts them. Any number of processes may call it at once.
func Prune(ctx context.Context, q db.Querier, retention time.Duration) (int64, error) {
	var sources []string
	err := q.QueryRow(ctx, `
		WITH RECURSIVE sources AS (
			SELECT min(source) AS name FROM freshet.change_log
			UNION ALL
			SELECT (SELECT min(source) FROM freshet.change_log WHERE source > name) FROM sources WHERE name IS NOT NULL
		)
		SELECT array_agg(name) FROM sources WHERE name IS NOT NULL`).Scan(&sources)
	if err != nil {
		return 0, fmt.Errorf("prune the change log: %w", err)
	}
	var total int64
	for _, source := range sources {
		for deleted := int64(pruneBatch); deleted == pruneBatch; total += deleted {
			if deleted, err = pruneOldest(ctx, q, source, retention); err != nil {
				return total, fmt.Errorf("prune the change log of %s: %w", source, err)
			}
		}
	}
	if err := raiseFloors(ctx, q, retention); err != nil {
		return total, fmt.Errorf("prune the change log: %w", err)
	}
	return total, nil
}

// raiseFloors forgets which transactions were pruned once only a cursor that is
// older than retention can have been given while one of them, or an older one, was open.
func raiseFloors(ctx context.Context, q db.Querier, retention time.Duration) error {
	_, err := q.Exec(ctx, `
		WITH settled AS (
			UPDATE freshet.change_log_pruned SET settled_at = statement_timestamp()
			WHERE settled_at IS NULL AND newest < pg_snapshot_xmin(pg_current_snapshot())::text::bigint
		), forgotten AS (
			DELETE FROM freshet.change_log_pruned WHERE settled_at < statement_timestamp() - $1::interval RETURNING source, newest
		)
		UPDATE freshet.change_log_horizons h SET floor = greatest(floor, f.newest)
		FROM (SELECT source, max(newest) AS newest FROM forgotten GROUP BY source) f WHERE h.source = f.source`, retention)
	return err
}

// noteLost ends a statement whose query "pruned" has the transactions that a cursor of the source $1 must have read.
const noteLost = `
	listed AS (
		INSERT INTO freshet.change_log_pruned (source, xids, newest)
		SELECT $1, array_agg(DISTINCT xid), max(xid) FROM pruned HAVING count(*) > 0
	), horizon AS (
		INSERT INTO freshet.change_log_horizons AS h (source, xid)
		SELECT $1, max(xid) FROM pruned HAVING count(*) > 0
		ON CONFLICT (source) DO UPDATE SET xid = greatest(h.xid, excluded.xid)
	)
	SELECT count(*) FROM pruned`

// Expire ends the cursors of a source that are from before tx commits, because
// the tables have changed in a way that the log cannot tell. A bookmark stays.
func Expire(ctx context.Context, tx pgx.Tx, source string) error {
	_, err := tx.Exec(ctx, `WITH pruned AS (SELECT pg_current_xact_id()::text::bigint AS xid), `+noteLost, source)
	return err
}

func pruneOldest(ctx context.Context, q db.Querier, source string, retention time.Duration) (deleted int64, err error) {
	// Bookmarks are compared by transaction id, so those must be this cluster's.
	if _, err := readState(ctx, q, source); err != nil {
		return 0, err
	}
	err = q.QueryRow(ctx, `
		WITH pruned AS (
			DELETE FROM freshet.change_log
			WHERE source = $1
			  AND tick = ANY (ARRAY(SELECT tick FROM freshet.change_log WHERE source = $1 ORDER BY tick LIMIT $2))
			  AND logged_at < statement_timestamp() - $3::interval
			  AND xid < ALL (SELECT xid FROM freshet.change_log_holds WHERE source = $1)
			RETURNING xid
		), `+noteLost, source, pruneBatch, retention).Scan(&deleted)
	return deleted, err
}

// SetBookmark stores a cursor for a source, in place of any before it, and keeps Prune
// from expiring it.
func SetBookmark(ctx context.Context, q db.Querier, source string, at Cursor) error {
	_, err := q.Exec(ctx, `
		INSERT INTO freshet.change_log_holds (source, xid, cursor) VALUES ($1, $2, $3)
		ON CONFLICT (source) DO UPDATE SET xid = excluded.xid, cursor = excluded.cursor`,
		source, at.read.oldest(), at.String())
	return err
}

// Bookmark returns the cursor of a source's bookmark, if it has one. After a restore
// into another cluster that is the zero Cursor.
func Bookmark(ctx context.Context, q db.Querier, source string) (at Cursor, bookmarked bool, err error) {
	if _, err := readState(ctx, q, source); err != nil {
		return at, false, err
	}
	var text string
	err = q.QueryRow(ctx, `SELECT cursor FROM freshet.change_log_holds WHERE source = $1`, source).Scan(&text)
	if errors.Is(err, pgx.ErrNoRows) {
		return at, false, nil
	}
	if err == nil {
		at, err = ParseCursor(text)
	}
	return at, err == nil, err
}

// RemoveBookmark ends a source's bookmark.
func RemoveBookmark(ctx context.Context, q db.Querier, source string) error {
	_, err := q.Exec(ctx, `DELETE FROM freshet.change_log_holds WHERE source = $1`, source)
	return err
}
