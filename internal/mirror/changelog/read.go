package changelog

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
)

// Logged is a change as it is read back, with UUID and Author set.
type Logged struct {
	Change
	Entity string
	// Merged is set if the change was appended with an id of its own.
	Merged   bool
	LoggedAt time.Time
}

// Page is a run of changes. Those to one record are in the order applied.
type Page struct {
	Changes []Logged
	// Next continues after them.
	Next Cursor
	// More says that further changes may be ready without waiting.
	More bool
}

// pageBytes ends a page early, at the end of an entry.
const pageBytes = 4 << 20

// Now returns the cursor after every change that is committed. In a repeatable
// read transaction, that is exactly what the transaction sees.
func Now(ctx context.Context, q db.Querier, source string) (Cursor, error) {
	s, err := readState(ctx, q, source)
	return Cursor{scope: s.scope, read: s.now}, err
}

// Read returns up to limit changes after a cursor, or ErrExpired. It leaves
// out the uncommitted changes of q's own transaction.
func Read(ctx context.Context, q db.Querier, source string, after Cursor, limit int) (Page, error) {
	page, c, err := read(ctx, q, source, after, limit)
	if err == nil {
		// This comes last, to notice a prune that ran while the page was read.
		err = Check(ctx, q, source, c)
	}
	if err != nil {
		return Page{}, err
	}
	return page, nil
}

// ReadBookmarked is Read after the cursor of a source's bookmark. That cannot expire,
// whatever Check says. In a database that was rewound it starts over at the oldest change.
func ReadBookmarked(ctx context.Context, q db.Querier, source string, limit int) (Page, error) {
	bookmarked, _, err := Bookmark(ctx, q, source)
	if err != nil {
		return Page{}, err
	}
	s, err := readState(ctx, q, source)
	if err != nil {
		return Page{}, err
	}
	if s.foreign(bookmarked) {
		bookmarked = Cursor{}
	}
	page, _, err := read(ctx, q, source, bookmarked, limit)
	return page, err
}

// read also returns the cursor with the window that the page is of.
func read(ctx context.Context, q db.Querier, source string, after Cursor, limit int) (Page, Cursor, error) {
	c, resumed := after, after.window.next != 0
	if !resumed {
		var err error
		if c, err = openWindow(ctx, q, source, after); err != nil {
			return Page{}, c, err
		}
	}
	page := Page{Next: Cursor{scope: c.scope, read: c.window}}
	if resumed || c.tick != 0 {
		if err := page.fill(ctx, q, source, c, max(limit, 1)); err != nil {
			return Page{}, c, fmt.Errorf("read the change log of %s: %w", source, err)
		}
	}
	page.More = page.More || resumed
	return page, c, nil
}

// Check returns ErrExpired if changes after c can no longer be read.
func Check(ctx context.Context, q db.Querier, source string, c Cursor) error {
	s, err := readState(ctx, q, source)
	if err != nil {
		return err
	}
	expired := s.foreign(c) || c.read.next != 0 && s.horizon >= c.read.next
	if !expired && len(c.read.open) > 0 && s.horizon >= c.read.oldest() {
		// A transaction that was open counts only if it had entries.
		err = q.QueryRow(ctx, `
			SELECT EXISTS (SELECT FROM freshet.change_log_horizons WHERE source = $1 AND floor >= $2)
			    OR EXISTS (SELECT FROM freshet.change_log_pruned WHERE source = $1 AND newest >= $2 AND xids && $3)`,
			source, c.read.oldest(), c.read.open).Scan(&expired)
	}
	if expired {
		return ErrExpired
	}
	return err
}

// Skip returns the cursor after every committed change, and whether there is
// one after the given cursor. It reads no change and detects no expiry.
func Skip(ctx context.Context, q db.Querier, source string, after Cursor) (next Cursor, changed bool, err error) {
	c, err := openWindow(ctx, q, source, after)
	return Cursor{scope: c.scope, read: c.window}, c.tick != 0, err
}

// unread selects the entries of the source $1 that are not in the snapshot ($2, $3).
// The ORDER BY keeps the planner on the index of transaction ids.
const unread = `
	(SELECT tick, size, logged_at FROM freshet.change_log WHERE source = $1 AND xid >= $2 ORDER BY xid OFFSET 0)
	UNION ALL
	(SELECT tick, size, logged_at FROM freshet.change_log WHERE source = $1 AND xid = ANY ($3) ORDER BY xid OFFSET 0)`

// openWindow extends c by the transactions that have finished since. Its tick
// is zero if they logged nothing.
func openWindow(ctx context.Context, q db.Querier, source string, c Cursor) (Cursor, error) {
	if c.read.next == 0 {
		now, err := Now(ctx, q, source)
		if err != nil {
			return c, err
		}
		c.scope = now.scope
	}
	err := q.QueryRow(ctx, `
		SELECT `+currentSnapshot+`, coalesce(min(tick), 0), coalesce(max(tick), 0) FROM (`+unread+`) unread`,
		source, c.read.next, c.read.open,
	).Scan(&c.window.next, &c.window.open, &c.tick, &c.lastTick)
	if err != nil {
		return c, fmt.Errorf("read the change log of %s: %w", source, err)
	}
	return c, nil
}

// Backlog counts the changes after a cursor, and says when the oldest was
// logged. It counts the whole of a run of pages that is partly read.
func Backlog(ctx context.Context, q db.Querier, source string, after Cursor) (changes int64, oldest time.Time, err error) {
	var at *time.Time
	err = q.QueryRow(ctx, `SELECT coalesce(sum(size), 0), min(logged_at) FROM (`+unread+`) unread`,
		source, after.read.next, after.read.open).Scan(&changes, &at)
	if at != nil {
		oldest = *at
	}
	return changes, oldest, err
}

// fill reads the next changes of c's window.
func (p *Page) fill(ctx context.Context, q db.Querier, source string, c Cursor, limit int) error {
	// The sums pick the entries before any of them is decompressed. Adding zero
	// keeps the planner off the index of transaction ids.
	rows, err := q.Query(ctx, `
		SELECT `+entryColumns+`
		FROM (
			SELECT *, sum(size) OVER earlier AS changes_before, sum(octet_length(changes)) OVER earlier AS bytes_before
			FROM (
				SELECT * FROM freshet.change_log
				WHERE source = $1 AND tick BETWEEN $2 AND $3
				  AND (xid + 0 >= $4 OR xid + 0 = ANY ($5))
				  AND xid + 0 < $6 AND xid <> ALL (coalesce($7::bigint[], '{}'))
				ORDER BY tick LIMIT $8
			) entries
			WINDOW earlier AS (ORDER BY tick ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)
		) summed
		WHERE changes_before IS NULL OR (changes_before < $8::bigint + $9::bigint AND bytes_before < $10)
		ORDER BY tick`,
		source, c.tick, c.lastTick, c.read.next, c.read.open, c.window.next, c.window.open, limit, c.ordinal, pageBytes)
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		e, err := scanEntry(rows)
		if err != nil {
			return err
		}
		p.Changes, c.ordinal = e.decode(p.Changes, c.ordinal, limit)
		if c.tick = e.tick; c.ordinal == 0 {
			c.tick++
		}
		p.More = c.tick <= c.lastTick
	}
	if p.More {
		p.Next = c
	}
	return rows.Err()
}

// OfTransaction returns the changes that tx has logged so far.
func OfTransaction(ctx context.Context, tx pgx.Tx, source string) ([]Logged, error) {
	rows, err := tx.Query(ctx, `
		SELECT `+entryColumns+` FROM freshet.change_log
		WHERE source = $1 AND xid = pg_current_xact_id_if_assigned()::text::bigint
		ORDER BY tick + 0`, source)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	var changes []Logged
	for rows.Next() {
		e, err := scanEntry(rows)
		if err != nil {
			return nil, err
		}
		changes, _ = e.decode(changes, 0, len(changes)+entryChanges)
	}
	return changes, rows.Err()
}

// currentSnapshot selects a snapshot's two fields. PostgreSQL leaves the
// caller's own transaction out of the open ones, although it has not finished.
const currentSnapshot = `
	pg_snapshot_xmax(pg_current_snapshot())::text::bigint,
	ARRAY(SELECT x::text::bigint
	      FROM (SELECT pg_snapshot_xip(pg_current_snapshot()) UNION SELECT pg_current_xact_id_if_assigned()) open (x)
	      WHERE x < pg_snapshot_xmax(pg_current_snapshot()) ORDER BY x)`

type state struct {
	scope   int64
	now     snapshot
	horizon int64
}

// foreign reports whether a cursor is not of this log.
func (s state) foreign(c Cursor) bool {
	rewound := max(c.read.next, c.window.next) > s.now.next // the database was restored to an earlier time
	return c.scope != s.scope || rewound
}

func readState(ctx context.Context, q db.Querier, source string) (state, error) {
	for range 2 {
		var s state
		var moved bool
		err := q.QueryRow(ctx, `
			SELECT hashtext(epoch || $1), `+currentSnapshot+`,
			       coalesce((SELECT xid FROM freshet.change_log_horizons WHERE source = $1), -1),
			       cluster <> (SELECT system_identifier FROM pg_control_system())
			FROM freshet.change_log_state WHERE singleton`, source,
		).Scan(&s.scope, &s.now.next, &s.now.open, &s.horizon, &moved)
		if err == nil && !moved {
			return s, nil
		}
		if err == nil {
			err = adopt(ctx, q)
		}
		if err != nil {
			return s, fmt.Errorf("read the change log of %s: %w", source, err)
		}
	}
	return state{}, errors.New("the change log belongs to another PostgreSQL cluster")
}

// adopt takes over a log that was restored into another cluster, whose
// transaction ids are unrelated: all entries count as long committed, and all
// cursors expire.
func adopt(ctx context.Context, q db.Querier) error {
	_, err := q.Exec(ctx, `
		WITH moved AS (
			UPDATE freshet.change_log_state
			SET cluster = system_identifier, epoch = gen_random_uuid()
			FROM pg_control_system() WHERE cluster <> system_identifier
			RETURNING true
		), horizons AS (
			DELETE FROM freshet.change_log_horizons USING moved
		), pruned AS (
			DELETE FROM freshet.change_log_pruned USING moved
		), holds AS (
			UPDATE freshet.change_log_holds SET xid = 0, cursor = $1 FROM moved
		)
		UPDATE freshet.change_log SET xid = 1 FROM moved`, Cursor{}.String())
	return err
}
