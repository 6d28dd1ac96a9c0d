package syncmeta

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
)

// Selection is a query for ids, whose parameters start at $1.
type Selection struct {
	SQL  string
	Args []any
}

// IDs selects the given ids.
func IDs(ids []string) Selection { return Selection{`SELECT DISTINCT unnest($1::text[])`, []any{ids}} }

// All selects the refs that are not deleted.
func All(t *catalog.Table) Selection {
	return Selection{SQL: `SELECT id FROM ` + refs(t) + ` WHERE ` + notDeleted}
}

// JustMarked selects the refs whose own fields this transaction has invalidated.
func JustMarked(t *catalog.Table) Selection {
	return Selection{`SELECT id FROM freshet.marks WHERE entity_id = $1 AND ` + isOwn + ` AND at >= transaction_timestamp()`, []any{t.ID}}
}

// upsertMark merges a new mark into the one that is there. A mark is due after
// a pause that grows as it is repeated, so that a burst causes few loads.
const upsertMark = `
	ON CONFLICT (entity_id, slot, id) DO UPDATE
	SET fields = CASE WHEN m.fields @> excluded.fields THEN m.fields
	                  ELSE ARRAY(SELECT DISTINCT unnest(m.fields || excluded.fields)) END,
	    at = greatest(m.at, excluded.at),
	    hits = least(m.hits + 1, 100),
	    bulk = m.bulk AND excluded.bulk,
	    due_at = least(excluded.at + least(m.hits + 1, 10) * interval '25 ms', m.burst_at + interval '2 s')`

// Mark invalidates fields of the selected refs, as one statement; with no
// fields, all but the static ones. A ref that is not live is marked for every loader.
func Mark(ctx context.Context, q db.Querier, t *catalog.Table, ids Selection, fields []catalog.Field, bulk bool) (marked int64, err error) {
	all, _ := t.Supplied()
	bySlot := map[int16][]string{}
	for _, f := range all {
		if len(fields) == 0 && !f.Static {
			bySlot[f.Slot] = []string{"*"}
		}
	}
	for _, f := range fields {
		bySlot[f.Slot] = append(bySlot[f.Slot], f.Column)
	}
	type slotFields struct {
		Slot   int16    `json:"slot"`
		Fields []string `json:"fields"`
	}
	slots := []slotFields{}
	for _, slot := range t.Slots {
		if slot.Active && (slot.Number != catalog.GetSlot || bySlot[catalog.GetSlot] != nil) {
			slots = append(slots, slotFields{slot.Number, bySlot[slot.Number]})
		}
	}
	n := len(ids.Args)
	err = q.QueryRow(ctx, fmt.Sprintf(`
		WITH selected(id) AS (%s), marked AS (
			INSERT INTO freshet.marks AS m (entity_id, slot, id, fields, bulk, due_at)
			SELECT $%d, l.slot, s.id, coalesce(l.fields, '{*}'), $%d, clock_timestamp() + interval '25 ms'
			FROM selected s
			LEFT JOIN LATERAL (SELECT state FROM %s WHERE id = s.id OFFSET 0) r ON true
			CROSS JOIN json_to_recordset($%d) l(slot smallint, fields text[])
			WHERE l.fields IS NOT NULL OR r.state IS DISTINCT FROM `+live+`
			ORDER BY l.slot, s.id COLLATE "C"
			`+upsertMark+`)
		SELECT count(*) FROM selected`, ids.SQL, n+1, n+2, refs(t), n+3),
		append(slices.Clip(ids.Args), t.ID, bulk, slots)...).Scan(&marked)
	return marked, err
}

// MarkEdited has a ref loaded again whose row was changed here.
func MarkEdited(ctx context.Context, q db.Querier, t *catalog.Table, id string, columns []string) error {
	_, err := q.Exec(ctx, `SELECT freshet.mark_edited($1, $2, $3, false)`, t.ID, id, columns)
	return err
}

// OldestMarks returns, by source, how long its oldest mark has waited.
func OldestMarks(ctx context.Context, q db.Querier) (map[string]time.Duration, error) {
	rows, _ := q.Query(ctx, `
		SELECT e.source, clock_timestamp() - min(first_at)
		FROM freshet.entities e JOIN freshet.marks m ON m.entity_id = e.id GROUP BY e.source`)
	ages := map[string]time.Duration{}
	var source string
	var age time.Duration
	_, err := pgx.ForEachRow(rows, []any{&source, &age}, func() error {
		ages[source] = age
		return nil
	})
	return ages, err
}
