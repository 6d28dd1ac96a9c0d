package syncmeta

import (
	"context"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
)

// maxBackoff is the longest that scheduled work leaves a failing ref alone.
const maxBackoff = time.Hour

// Failure is a ref that a loader could not load.
type Failure struct {
	Loader   string    `json:"loader"`
	ID       string    `json:"id"`
	Attempts int       `json:"attempts"`
	Error    string    `json:"error"`
	FailedAt time.Time `json:"failed_at"`
	RetryAt  time.Time `json:"retry_at"`
}

// RecordFailures notes that a loader failed for the refs after the given number
// of attempts, and has them back off: from a second, doubling up to an hour.
// While the whole source is at fault they wait at most sourceBackoff, if set.
// It returns how many of them had not failed before.
func RecordFailures(ctx context.Context, q db.Querier, t *catalog.Table, loader string, failed map[string]error, attempts int, sourceBackoff time.Duration) (first int, err error) {
	if len(failed) == 0 {
		return 0, nil
	}
	if sourceBackoff == 0 {
		sourceBackoff = maxBackoff
	}
	batch := &pgx.Batch{}
	for id, reason := range failed {
		queueFailure(batch, t, loader, id, reason, attempts, sourceBackoff).QueryRow(func(row pgx.Row) error {
			var total int
			err := row.Scan(&total)
			if total == attempts {
				first++
			}
			return err
		})
	}
	err = q.SendBatch(ctx, batch).Close()
	return first, err
}

func queueFailure(batch *pgx.Batch, t *catalog.Table, loader, id string, reason error, attempts int, longest time.Duration) *pgx.QueuedQuery {
	const shownBytes = 1000
	message := reason.Error()
	return batch.Queue(`
		WITH failure AS (
			INSERT INTO freshet.failures AS f
			VALUES ($1, ($2::smallint[])[1], $3, $4, $5, clock_timestamp(),
			        clock_timestamp() + least(interval '1 s' * 2 ^ least($4 - 1, 20), $6))
			ON CONFLICT (entity_id, slot, id) DO UPDATE
			SET attempts = f.attempts + $4, error = $5, failed_at = excluded.failed_at,
			    retry_at = excluded.failed_at + least(interval '1 s' * 2 ^ least(f.attempts + $4 - 1, 20), $6)
			RETURNING attempts, retry_at
		), marks AS (
			UPDATE freshet.marks m SET task_id = NULL, due_at = (SELECT retry_at FROM failure) WHERE `+unlockedMarks(`= $3`)+`
		)
		SELECT attempts FROM failure`,
		t.ID, t.SlotsOf(loader), id, attempts, db.Text(message[:min(len(message), shownBytes)]), longest)
}

// QueueLocked notes that a loader's answer for a ref was not stored because its row
// is locked. It makes no mark, whose row the same transaction may hold.
func QueueLocked(batch *pgx.Batch, t *catalog.Table, loader, id string, reason error) {
	const longest = 10 * time.Second
	queueFailure(batch, t, loader, id, reason, 1, longest)
}

// QueueRefusal notes that the database would not store a loader's answer for a ref.
func QueueRefusal(batch *pgx.Batch, t *catalog.Table, loader, id string, reason error) {
	if t.SlotsOf(loader)[0] == catalog.OwnSlot {
		// Without a mark, the end of the list's pass would have it count as fresh.
		batch.Queue(`
			INSERT INTO freshet.marks (entity_id, slot, id) VALUES ($1, $2, $3)
			ON CONFLICT (entity_id, slot, id) DO UPDATE SET at = excluded.at`, t.ID, catalog.OwnSlot, id)
	}
	queueFailure(batch, t, loader, id, reason, 1, maxBackoff)
}

// ForgetUnknown drops the marks, made before the given time, of those ids that
// nothing but a mark has ever named. The source has refused them for good, so
// they are likely mistyped, and would fail every run from now on.
func ForgetUnknown(ctx context.Context, q db.Querier, t *catalog.Table, ids []string, before time.Time) error {
	_, err := q.Exec(ctx, `
		DELETE FROM freshet.marks m
		WHERE entity_id = $1 AND id = ANY ($2) AND at < $3 AND NOT EXISTS (SELECT FROM `+refs(t)+` WHERE id = m.id)`, t.ID, ids, before)
	return err
}

// PruneFailures stops listing, after an hour, the failures of ids that are no longer owed.
func PruneFailures(ctx context.Context, q db.Querier) error {
	_, err := q.Exec(ctx, `
		DELETE FROM freshet.failures f
		WHERE failed_at < statement_timestamp() - $1::interval
		  AND NOT EXISTS (SELECT FROM freshet.refs WHERE entity_id = f.entity_id AND id = f.id)
		  AND NOT EXISTS (SELECT FROM freshet.marks WHERE entity_id = f.entity_id AND slot = f.slot AND id = f.id)`, maxBackoff)
	return err
}

// Failures returns the most recent failures, of one ref if id is not empty,
// and how many there are in all.
func Failures(ctx context.Context, q db.Querier, t *catalog.Table, id string, limit int) (failures []Failure, total int64, err error) {
	rows, _ := q.Query(ctx, `
		SELECT l.name, f.id, attempts, error, failed_at, retry_at, count(*) OVER ()
		FROM freshet.failures f JOIN freshet.loaders l USING (entity_id, slot)
		WHERE entity_id = $1 AND l.active AND ($2 = '' OR f.id = $2)
		ORDER BY failed_at DESC LIMIT $3`, t.ID, id, limit)
	var f Failure
	_, err = pgx.ForEachRow(rows, []any{&f.Loader, &f.ID, &f.Attempts, &f.Error, &f.FailedAt, &f.RetryAt, &total}, func() error {
		if f.Loader == catalog.ListLoader && t.Entity.Get != nil {
			f.Loader = catalog.GetLoader
		}
		failures = append(failures, f)
		return nil
	})
	return failures, total, err
}

// SetAside is a record that has no usable id.
type SetAside struct {
	Record string    `json:"record"`
	Reason string    `json:"reason"`
	SeenAt time.Time `json:"seen_at"`
}

// KeptSetAside is how many of an entity's records without an id are kept.
const KeptSetAside = 1000

// QueueSetAside keeps the beginning of a record that has no usable id.
func QueueSetAside(batch *pgx.Batch, t *catalog.Table, record []byte, reason error) {
	const shownBytes = 2000
	batch.Queue(`
		INSERT INTO freshet.set_aside
		SELECT $1, $2, $3, $4, clock_timestamp()
		WHERE (SELECT count(*) FROM freshet.set_aside WHERE entity_id = $1 AND hash <> $2) < $5
		ON CONFLICT (entity_id, hash) DO UPDATE SET seen_at = excluded.seen_at`,
		t.ID, int64(xxhash.Sum64(record)), db.Text(string(record[:min(len(record), shownBytes)])), db.Text(reason.Error()), KeptSetAside) //nolint:gosec // only the bits matter
}

// SetAsideRecords returns the most recent such records, and how many are kept in all.
func SetAsideRecords(ctx context.Context, q db.Querier, t *catalog.Table, limit int) (records []SetAside, total int64, err error) {
	rows, _ := q.Query(ctx, `
		SELECT record, reason, seen_at, count(*) OVER () FROM freshet.set_aside
		WHERE entity_id = $1 ORDER BY seen_at DESC LIMIT $2`, t.ID, limit)
	var r SetAside
	_, err = pgx.ForEachRow(rows, []any{&r.Record, &r.Reason, &r.SeenAt, &total}, func() error {
		records = append(records, r)
		return nil
	})
	return records, total, err
}
