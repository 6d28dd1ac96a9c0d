package syncmeta

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/freshness"
	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
)

// FieldState is a row of freshet.field_freshness.
type FieldState struct {
	freshness.State
	Stale bool
	// Slot is that of the field's loader.
	Slot int16
}

// States returns the state of each field of the known, not deleted refs, by id
// and column name.
func States(ctx context.Context, q db.Querier, t *catalog.Table, ids []string) (map[string]map[string]FieldState, error) {
	rows, _ := q.Query(ctx, `
		SELECT id, field, synced_at, invalidated, stale FROM freshet.field_freshness
		WHERE source = $1 AND entity = $2 AND id = ANY ($3)`, t.Source.Name, t.Entity.Name, ids)
	slots := map[string]int16{}
	for _, f := range slices.Concat(t.CollectionFields, t.Fields()) {
		slots[f.Column] = f.Slot
	}
	states := map[string]map[string]FieldState{}
	var id, field string
	var syncedAt *time.Time
	var state FieldState
	_, err := pgx.ForEachRow(rows, []any{&id, &field, &syncedAt, &state.Invalidated, &state.Stale}, func() error {
		if states[id] == nil {
			states[id] = map[string]FieldState{}
		}
		state.SyncedAt, state.Slot = *cmp.Or(syncedAt, &time.Time{}), slots[field]
		states[id][field] = state
		return nil
	})
	return states, err
}

// Find walks the refs whose loaders' times or marks make them candidates, and
// keeps those with a named field that matches.
func Find(ctx context.Context, q db.Querier, t *catalog.Table, named []catalog.Field, page freshness.Page, match func(FieldState) bool) ([]freshness.Ref, error) {
	const stride = 1000
	now, err := db.Now(ctx, q)
	if err != nil {
		return nil, err
	}
	before := map[int16]time.Time{}
	for _, f := range named {
		before[f.Slot] = Latest(before[f.Slot], t.Since(f.Slot))
		if !f.Static {
			before[f.Slot] = Latest(before[f.Slot], now.Add(-t.FieldTTL(f)))
		}
	}
	candidate := fmt.Sprintf(`(SELECT true FROM freshet.marks WHERE entity_id = %d AND id = r.id AND slot = ANY ($3) LIMIT 1)`, t.ID)
	slots := slices.Collect(maps.Keys(before))
	args := []any{page.After, stride, slots}
	for _, slot := range slots {
		args = append(args, before[slot])
		candidate = fmt.Sprintf(`%s <= $%d OR %s`, ageSQL(slot), len(args), candidate)
	}
	limit := cmp.Or(max(page.Limit, 0), stride)
	var found []freshness.Ref
	for len(found) < limit {
		ids, err := db.Collect[string](ctx, q, `
			SELECT id FROM `+refs(t)+` r WHERE id > $1 AND `+notDeleted+` AND (`+candidate+`) ORDER BY id LIMIT $2`, args...)
		if err != nil || len(ids) == 0 {
			return found, err
		}
		states, err := States(ctx, q, t, ids)
		if err != nil {
			return nil, err
		}
		for _, id := range ids {
			if states[id] != nil && slices.ContainsFunc(named, func(f catalog.Field) bool { return match(states[id][f.Column]) }) {
				found = append(found, freshness.Ref{Source: t.Source.Name, Entity: t.Entity.Name, ID: id})
			}
		}
		args[0] = ids[len(ids)-1]
	}
	return found[:limit], nil
}
