package store

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
)

// Need says which refs a loader has to load. It is fixed when a step begins,
// so that the step ends even if a TTL is shorter than it.
type Need struct {
	Loader string `json:"loader"`
	// Unsynced selects the refs that were never synced, or last before Before.
	Unsynced bool      `json:"unsynced,omitempty"`
	Before   time.Time `json:"before,omitzero"`
	// Marked selects the invalidated ones.
	Marked bool `json:"marked,omitempty"`
	// NotFailedSince leaves out the refs that have failed since then.
	NotFailedSince time.Time `json:"not_failed_since,omitzero"`
	// Backoff leaves alone the refs that are backing off after failures.
	Backoff bool `json:"backoff,omitempty"`
}

// Cutoff divides a loader's sync times into fresh and stale.
type Cutoff struct {
	// Expired is the time before which a sync has outlived a field's TTL, and
	// Since the time before which one did not supply a field. Either may be zero.
	Expired, Since time.Time
}

// Before returns the time before which a sync is stale for either reason.
func (c Cutoff) Before() time.Time { return Later(c.Expired, c.Since) }

// Later returns the later of two times.
func Later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

// TTL returns the shortest TTL among a loader's fields, or those of them in
// columns; ok is false if they are all static.
func (t *Table) TTL(loader string, columns []string) (ttl time.Duration, ok bool) {
	slot, _ := t.Slot(loader)
	for _, f := range slices.Concat(t.Fields(), t.collections) {
		if f.Slot != slot.Number || f.Static || len(columns) > 0 && !slices.Contains(columns, f.Column) {
			continue
		}
		if own := t.ttl(f); !ok || own < ttl {
			ttl, ok = own, true
		}
	}
	return ttl, ok
}

func (t *Table) ttl(f Field) time.Duration {
	if f.TTL != nil {
		return *f.TTL
	}
	return t.Slots[f.Slot].TTL
}

// Cutoff returns a loader's cutoff at the time now, going by the fields in
// columns or by all. With force every TTL counts as zero.
func (t *Table) Cutoff(loader string, columns []string, now time.Time, force bool) Cutoff {
	slot, _ := t.Slot(loader)
	c := Cutoff{Since: t.since(slot.Number)}
	if ttl, ok := t.TTL(loader, columns); ok && force {
		c.Expired = now
	} else if ok {
		c.Expired = now.Add(-ttl)
	}
	return c
}

// ageSQL is timeSQL with "never" sorting first. Slots are indexed by it.
func ageSQL(slot int16) string { return "coalesce(" + timeSQL(slot) + ", '-infinity')" }

// staleSQL returns one query for the ids of each kind of ref that n selects.
// Each has a WHERE clause and takes $1 to $3 of staleArgs. byAge says whether
// the index of sync times may be used.
func (t *Table) staleSQL(n Need, byAge bool) []string {
	slots := t.slotNumbers(n.Loader)
	own, age := slots[0] == ownSlot, ageSQL(slots[0])
	if !byAge {
		age = "coalesce(" + timeSQL(slots[0]) + ", '0001-01-01 BC')"
	}
	var parts []string
	if n.Unsynced && own {
		parts = append(parts, `SELECT id FROM `+t.RefsSQL()+` r WHERE state = 0`)
	}
	if n.Unsynced && (!own || !n.Before.IsZero() || t.Entity.List == nil) {
		parts = append(parts, `SELECT id FROM `+t.RefsSQL()+` r WHERE state = 1 AND `+age+` < $1`)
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
func (t *Table) CountStale(ctx context.Context, q db.Querier, n Need) (count int64, err error) {
	err = q.QueryRow(ctx, `SELECT count(*) FROM (`+strings.Join(t.staleSQL(n, true), " UNION ")+`) stale`,
		pgx.QueryExecModeExec, n.Before, n.NotFailedSince, "").Scan(&count)
	return count, err
}

// StalePage returns the next ids that n selects, in key order. With few of them
// in all, they are found by their sync times; else by walking the keys.
func (t *Table) StalePage(ctx context.Context, q db.Querier, n Need, total int64, after string, limit int) ([]string, error) {
	const few = 10_000
	parts := t.staleSQL(n, total <= few)
	for i, part := range parts {
		if total <= few {
			parts[i] = `(` + part + ` OFFSET 0)`
		} else {
			parts[i] = `(` + part + ` ORDER BY id LIMIT $4)`
		}
	}
	return collect[string](ctx, q, strings.Join(parts, " UNION ")+` ORDER BY id LIMIT $4`,
		pgx.QueryExecModeExec, n.Before, n.NotFailedSince, after, limit)
}

// LiveCount returns the number of refs that are stored and not deleted.
func (t *Table) LiveCount(ctx context.Context, q db.Querier) (count int64, err error) {
	err = q.QueryRow(ctx, `SELECT coalesce(sum(refs), 0) FROM freshet.live_counts WHERE entity_id = $1`, t.ID).Scan(&count)
	return count, err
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
func (t *Table) Filter(ctx context.Context, q db.Querier, task int64, n Need, ids []string) (Filtered, error) {
	slots := t.slotNumbers(n.Loader)
	needsRecord := slots[0] != ownSlot && t.Slots[ownSlot].Active
	since := t.since(slots[0])
	f := Filtered{Validators: map[string]string{}, BackingOff: map[string]string{}}
	batch := &pgx.Batch{}
	// Drop the marks that a load has overtaken, and those for a record that turned out not to exist.
	batch.Queue(`
		DELETE FROM freshet.marks m
		WHERE entity_id = $1 AND slot = ANY ($2) AND id = ANY ($3)
		  AND (at < (SELECT CASE m.slot WHEN 0 THEN listed_at ELSE synced[m.slot] END FROM `+t.RefsSQL()+` WHERE id = m.id)
		       OR $4 AND coalesce((SELECT state FROM `+t.RefsSQL()+` WHERE id = m.id), 2) = 2
		             AND (SELECT at FROM freshet.marks WHERE entity_id = $1 AND slot = 0 AND id = m.id) IS NULL)`,
		t.ID, slots, ids, needsRecord)
	batch.Queue(`
		UPDATE freshet.marks m SET task_id = $4
		WHERE entity_id = $1 AND slot = ANY ($2) AND id = ANY ($3) AND `+unclaimed, t.ID, slots, ids, task)
	batch.Queue(fmt.Sprintf(`
		SELECT u.id, coalesce(r.state, 2), r.at, coalesce(r.validator, ''), m.mine, clock_timestamp(),
		       (SELECT due_at FROM freshet.marks WHERE entity_id = $1 AND slot = 0 AND id = u.id),
		       (SELECT error FROM freshet.failures
		        WHERE $5 AND entity_id = $1 AND slot = %[2]d AND id = u.id AND retry_at > statement_timestamp()
		          AND failed_at >= coalesce(m.at, failed_at))
		FROM unnest($3::text[]) u(id)
		LEFT JOIN LATERAL (
			SELECT state, %[1]s AS at, validators ->> '%[2]d' AS validator FROM %[3]s WHERE id = u.id OFFSET 0) r ON true
		LEFT JOIN LATERAL (
			SELECT bool_or(task_id IS NULL OR task_id = $4) AS mine, max(at) AS at FROM freshet.marks
			WHERE entity_id = $1 AND slot = ANY ($2) AND id = u.id) m ON true`, timeSQL(slots[0]), slots[0], t.RefsSQL()),
		t.ID, slots, ids, task, n.Backoff,
	).Query(func(rows pgx.Rows) error {
		var id, validator string
		var state int16
		var syncedAt, recordDue *time.Time
		var mine *bool // nil without a mark
		var failure *string
		_, err := pgx.ForEachRow(rows, []any{&id, &state, &syncedAt, &validator, &mine, &f.Now, &recordDue, &failure}, func() error {
			switch {
			case needsRecord && state != live:
				if mine != nil {
					f.Early = append(f.Early, id)
				}
				if recordDue != nil {
					f.RecordDue = Later(f.RecordDue, *recordDue)
				}
			case mine != nil && !*mine:
				f.Busy = append(f.Busy, id)
			case mine == nil && (!n.Unsynced || syncedAt != nil && !syncedAt.Before(n.Before)):
				f.Fresh++
			case failure != nil:
				f.BackingOff[id] = *failure
			default:
				f.Load = append(f.Load, id)
				if validator != "" && state == live && syncedAt != nil && !syncedAt.Before(since) {
					f.Validators[id] = validator
				}
			}
			return nil
		})
		return err
	})
	err := q.SendBatch(ctx, batch).Close()
	return f, err
}
