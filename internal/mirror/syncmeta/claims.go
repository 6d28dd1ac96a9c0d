package syncmeta

import (
	"context"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
)

// unclaimed is true for a mark m that no task is loading. A task that is put off
// keeps its claim only if it is partway through the ref's collection.
const unclaimed = `(m.task_id IS NULL OR NOT EXISTS (
	SELECT FROM freshet.tasks WHERE id = m.task_id AND (running OR type = 'freshet:page')))`

// unlockedMarks matches the marks of the entity $1 in the slots $2 with the given
// ids, but for those that an editor's open transaction has renewed.
func unlockedMarks(ids string) string {
	return `m.ctid = ANY (ARRAY(SELECT ctid FROM freshet.marks WHERE entity_id = $1 AND slot = ANY ($2) AND id ` + ids + ` FOR UPDATE SKIP LOCKED))`
}

// MarkedEntities returns source and name of the entities with a mark that is due.
func MarkedEntities(ctx context.Context, q db.Querier) ([][]string, error) {
	return db.Collect[[]string](ctx, q, `
		SELECT ARRAY[e.source, e.name] FROM freshet.entities e
		WHERE EXISTS (
			SELECT FROM unnest('{false,true}'::boolean[]) b(bulk), LATERAL (
				SELECT FROM freshet.marks m
				WHERE entity_id = e.id AND m.bulk = b.bulk AND due_at <= statement_timestamp() AND `+unclaimed+`
				LIMIT 1) due)`)
}

// NextMark returns how long it is until an urgent mark is due; ok is false if
// there is none to wait for.
func NextMark(ctx context.Context, q db.Querier, t *catalog.Table) (wait time.Duration, ok bool, err error) {
	waits, err := db.Collect[time.Duration](ctx, q, `
		SELECT due_at - clock_timestamp() FROM freshet.marks m
		WHERE entity_id = $1 AND NOT bulk AND `+unclaimed+`
		ORDER BY due_at LIMIT 1`, t.ID)
	if len(waits) == 0 {
		return 0, false, err
	}
	return waits[0], true, err
}

// ClaimMarks takes urgent marks for a task, and returns their ids by loader:
// those that are due and, to fill batches, new ones that are about to be.
func ClaimMarks(ctx context.Context, q db.Querier, t *catalog.Table, task int64, limit int) (map[string][]string, error) {
	rows, _ := q.Query(ctx, `
		UPDATE freshet.marks SET task_id = $2, hits = 1, burst_at = clock_timestamp()
		WHERE ctid = ANY (ARRAY(
			SELECT ctid FROM freshet.marks m
			WHERE entity_id = $1 AND NOT bulk AND due_at <= statement_timestamp() + interval '25 ms'
			  AND (due_at <= statement_timestamp() OR hits = 1)
			  AND (task_id = $2 OR `+unclaimed+`)
			ORDER BY due_at LIMIT $3
			FOR UPDATE SKIP LOCKED))
		RETURNING slot, id`, t.ID, task, limit)
	byLoader := map[string][]string{}
	var slot int16
	var id string
	_, err := pgx.ForEachRow(rows, []any{&slot, &id}, func() error {
		if int(slot) < len(t.Slots) {
			name := t.LoaderOf(slot)
			byLoader[name] = append(byLoader[name], id)
		}
		return nil
	})
	for name, ids := range byLoader {
		slices.Sort(ids)
		byLoader[name] = slices.Compact(ids)
	}
	return byLoader, err
}

// HandOverMark has another task answer for a ref's mark.
func HandOverMark(ctx context.Context, q db.Querier, t *catalog.Table, loader, id string, task int64) error {
	_, err := q.Exec(ctx, `UPDATE freshet.marks SET task_id = $4 WHERE entity_id = $1 AND slot = ANY ($2) AND id = $3`,
		t.ID, t.SlotsOf(loader), id, task)
	return err
}

// PostponeMarks lets go of a loader's marks and has them wait until the given time.
func PostponeMarks(ctx context.Context, q db.Querier, t *catalog.Table, loader string, ids []string, until time.Time) error {
	_, err := q.Exec(ctx, `
		UPDATE freshet.marks SET task_id = NULL, due_at = $4
		WHERE entity_id = $1 AND slot = ANY ($2) AND id = ANY ($3)`, t.ID, t.SlotsOf(loader), ids, until)
	return err
}

// LeaveMarksToRun lets go of marks of the entity's own fields, for a run that
// re-pages the list. They come due again if it fails: the later, the older they are.
func LeaveMarksToRun(ctx context.Context, q db.Querier, t *catalog.Table, ids []string) error {
	_, err := q.Exec(ctx, `
		UPDATE freshet.marks
		SET task_id = NULL,
		    due_at = clock_timestamp() + least(greatest((clock_timestamp() - at) / 2, interval '1 s'), interval '5 min')
		WHERE entity_id = $1 AND `+isOwnOrGet+` AND id = ANY ($2)`, t.ID, ids)
	return err
}

// DropMarks removes marks that no loader can serve: those of loaders that no
// longer exist, and of own fields that only a parent's collection supplies.
func DropMarks(ctx context.Context, q db.Querier, t *catalog.Table) error {
	var slots []int16
	for _, slot := range t.Slots {
		if !slot.Active || slot.Number == catalog.OwnSlot && t.Entity.List == nil && t.Entity.Get == nil {
			slots = append(slots, slot.Number)
		}
	}
	if len(slots) == 0 {
		return nil
	}
	_, err := q.Exec(ctx, `
		DELETE FROM freshet.marks m
		WHERE entity_id = $1 AND slot = ANY ($2)
		  AND (NOT `+isOwn+` OR at < clock_timestamp() - interval '1 min' OR NOT EXISTS (SELECT FROM `+refs(t)+` WHERE id = m.id))`, t.ID, slots)
	return err
}

// MarkCounts says how many marks of an entity wait, each up to a limit.
type MarkCounts struct {
	// Own is the urgent marks of the list's fields.
	Own int64
	// BulkDue says that marks which are left to a run are due.
	BulkDue bool
}

// CountMarks counts no further than limit.
func CountMarks(ctx context.Context, q db.Querier, t *catalog.Table, limit int64) (MarkCounts, error) {
	var c MarkCounts
	err := q.QueryRow(ctx, `
		SELECT (SELECT count(*) FROM (
		            SELECT FROM freshet.marks
		            WHERE entity_id = $1 AND NOT bulk AND `+isOwn+` AND due_at <= statement_timestamp() + interval '25 ms'
		            LIMIT $2) own),
		       EXISTS (SELECT FROM freshet.marks
		               WHERE entity_id = $1 AND bulk AND due_at <= statement_timestamp() + interval '25 ms')`,
		t.ID, limit).Scan(&c.Own, &c.BulkDue)
	return c, err
}
