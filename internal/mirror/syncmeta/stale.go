package syncmeta

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
)

// staleSQL returns one query for the ids of each kind of ref that n selects.
// Each has a WHERE clause and takes $1 to $3 of staleArgs. byAge says whether
// the index of sync times may be used.
func staleSQL(t *catalog.Table, n Need, byAge bool) []string {
	slots := t.SlotsOf(n.Loader)
	own, age := slots[0] == catalog.OwnSlot, ageSQL(slots[0])
	if !byAge {
		age = "coalesce(" + timeSQL(slots[0]) + ", '0001-01-01 BC')"
	}
	var parts []string
	if n.Unsynced && own {
		parts = append(parts, `SELECT id FROM `+refs(t)+` r WHERE `+isWanted)
	}
	if n.Unsynced && (!own || !n.Before.IsZero() || t.Entity.List == nil) {
		parts = append(parts, `SELECT id FROM `+refs(t)+` r WHERE `+isLive+` AND `+age+` < $1`)
	}
	if n.Unsynced && !n.UnlistedBefore.IsZero() {
		parts = append(parts, `SELECT id FROM `+refs(t)+` r WHERE unlisted AND `+isLive+` AND listed_at < '`+n.UnlistedBefore.Format(time.RFC3339Nano)+`'`)
	}
	if n.Marked {
		for _, slot := range slots {
			parts = append(parts, fmt.Sprintf(`SELECT id FROM freshet.marks r WHERE entity_id = %d AND slot = %d`, t.ID, slot))
		}
	}
	for i := range parts {
		parts[i] += ` AND id > $3`
		if !n.NotFailedSince.IsZero() {
			parts[i] += fmt.Sprintf(` AND NOT EXISTS (
				SELECT FROM freshet.failures WHERE entity_id = %d AND slot = %d AND id = r.id AND failed_at >= $2)`, t.ID, slots[0])
		}
	}
	// This one selects nothing, and gives every parameter its type.
	return append(parts, `SELECT $3::text COLLATE "C" AS id WHERE false AND $1::timestamptz < $2::timestamptz`)
}

// CountStale counts the refs that n selects, at a cost that follows their
// number, except for expired refs of a list.
func CountStale(ctx context.Context, q db.Querier, t *catalog.Table, n Need) (count int64, err error) {
	err = q.QueryRow(ctx, `SELECT count(*) FROM (`+strings.Join(staleSQL(t, n, true), " UNION ")+`) stale`,
		pgx.QueryExecModeExec, n.Before, n.NotFailedSince, "").Scan(&count)
	return count, err
}

// StalePage returns the next ids that n selects, in key order. With few of them
// in all, they are found by their sync times; else by walking the keys.
func StalePage(ctx context.Context, q db.Querier, t *catalog.Table, n Need, total int64, after string, limit int) ([]string, error) {
	const few = 10_000
	parts := staleSQL(t, n, total <= few)
	for i, part := range parts {
		if total <= few {
			parts[i] = `(` + part + ` OFFSET 0)`
		} else {
			parts[i] = `(` + part + ` ORDER BY id LIMIT $4)`
		}
	}
	return db.Collect[string](ctx, q, strings.Join(parts, " UNION ")+` ORDER BY id LIMIT $4`,
		pgx.QueryExecModeExec, n.Before, n.NotFailedSince, after, limit)
}

// Filtered sorts the refs of a task by what is to be done about them.
type Filtered struct {
	// Now is the database's time when the answer was made.
	Now time.Time
	// Load holds the stale ones, and Validators those of their last answers.
	Load       []string
	Validators map[string]string
	Fresh      int
	// Busy ones are being loaded by another task.
	Busy []string
	// Early ones have to wait for their record, which is due at RecordDue.
	Early     []string
	RecordDue time.Time
	// BackingOff holds the last errors of the ones that Need.Backoff spares.
	BackingOff map[string]string
}

// Filter finds which of the ids still have to be loaded, and claims their marks
// for the task so that no other task loads them too.
func Filter(ctx context.Context, q db.Querier, t *catalog.Table, task int64, n Need, ids []string) (Filtered, error) {
	slots := t.SlotsOf(n.Loader)
	needsRecord := slots[0] != catalog.OwnSlot && t.Slots[catalog.OwnSlot].Active
	since := t.Since(slots[0])
	f := Filtered{Validators: map[string]string{}, BackingOff: map[string]string{}}
	batch := &pgx.Batch{}
	// Drop the marks that a load has overtaken, and those for a record that turned out not to exist.
	batch.Queue(`
		DELETE FROM freshet.marks m
		WHERE `+unlockedMarks(`= ANY ($3)`)+`
		  AND (at < (SELECT CASE m.slot WHEN 0 THEN listed_at ELSE synced[m.slot] END FROM `+refs(t)+` WHERE id = m.id)
		       OR $4 AND coalesce((SELECT state FROM `+refs(t)+` WHERE id = m.id), `+deleted+`) = `+deleted+`
		             AND (SELECT at FROM freshet.marks WHERE entity_id = $1 AND `+isOwn+` AND id = m.id) IS NULL)`,
		t.ID, slots, ids, needsRecord)
	batch.Queue(`
		UPDATE freshet.marks m SET task_id = $4
		WHERE `+unlockedMarks(`= ANY ($3)`)+` AND `+unclaimed, t.ID, slots, ids, task)
	batch.Queue(fmt.Sprintf(`
		SELECT u.id, coalesce(r.state, `+deleted+`), r.at, r.unlisted IS TRUE, coalesce(r.validator, ''), m.mine, clock_timestamp(),
		       (SELECT due_at FROM freshet.marks WHERE entity_id = $1 AND `+isOwn+` AND id = u.id),
		       (SELECT error FROM freshet.failures
		        WHERE $5 AND entity_id = $1 AND slot = %[2]d AND id = u.id AND retry_at > statement_timestamp()
		          AND failed_at >= coalesce(m.at, failed_at))
		FROM unnest($3::text[]) u(id)
		LEFT JOIN LATERAL (
			SELECT state, unlisted, %[1]s AS at, validators ->> '%[2]d' AS validator FROM %[3]s WHERE id = u.id OFFSET 0) r ON true
		LEFT JOIN LATERAL (
			SELECT bool_or(task_id IS NULL OR task_id = $4) AS mine, max(at) AS at FROM freshet.marks
			WHERE entity_id = $1 AND slot = ANY ($2) AND id = u.id) m ON true`, timeSQL(slots[0]), slots[0], refs(t)),
		t.ID, slots, ids, task, n.Backoff,
	).Query(func(rows pgx.Rows) error {
		var id, validator string
		var state State
		var unlisted bool
		var syncedAt, recordDue *time.Time
		var mine *bool // nil without a mark
		var failure *string
		_, err := pgx.ForEachRow(rows, []any{&id, &state, &syncedAt, &unlisted, &validator, &mine, &f.Now, &recordDue, &failure}, func() error {
			s := standing{state: state, syncedAt: syncedAt, unlisted: unlisted, marked: mine != nil, claimed: mine != nil && !*mine, backingOff: failure != nil}
			switch n.judge(s, needsRecord) {
			case early:
				f.Early = append(f.Early, id)
				if recordDue != nil {
					f.RecordDue = Latest(f.RecordDue, *recordDue)
				}
			case busy:
				f.Busy = append(f.Busy, id)
			case fresh:
				f.Fresh++
			case backingOff:
				f.BackingOff[id] = *failure
			case load:
				f.Load = append(f.Load, id)
				if validator != "" && state == Live && syncedAt != nil && !syncedAt.Before(since) {
					f.Validators[id] = validator
				}
			case pointless:
			}
			return nil
		})
		return err
	})
	err := q.SendBatch(ctx, batch).Close()
	return f, err
}
