package store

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
func (t *Table) States(ctx context.Context, q db.Querier, ids []string) (map[string]map[string]FieldState, error) {
	rows, _ := q.Query(ctx, `
		SELECT id, field, synced_at, invalidated, stale FROM freshet.field_freshness
		WHERE source = $1 AND entity = $2 AND id = ANY ($3)`, t.Source.Name, t.Entity.Name, ids)
	slots := map[string]int16{}
	for _, f := range slices.Concat(t.collections, t.Fields()) {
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

// SyncMeta implements freshness.SyncMeta on a Store.
type SyncMeta struct {
	Store *Store
	// Mark commits an invalidation and has it served.
	Mark func(ctx context.Context, in Invalidation) (int64, error)
}

var _ freshness.SyncMeta = SyncMeta{}

// eachEntity calls fn with the stored ids of each entity's refs, and their places in refs.
func (m SyncMeta) eachEntity(ctx context.Context, refs []freshness.Ref, fn func(t *Table, ids []string, places []int) error) error {
	groups := map[[2]string][]int{}
	for i, ref := range refs {
		name := [2]string{ref.Source, ref.Entity}
		groups[name] = append(groups[name], i)
	}
	for name, places := range groups {
		t, err := m.Store.Table(ctx, name[0], name[1])
		if err != nil {
			return err
		}
		ids := make([]string, len(places))
		for n, i := range places {
			if ids[n], err = t.ParseID(refs[i].ID); err != nil {
				return err
			}
		}
		if err := fn(t, ids, places); err != nil {
			return err
		}
	}
	return nil
}

// RecordSync implements freshness.SyncMeta. It leaves unknown refs unknown.
func (m SyncMeta) RecordSync(ctx context.Context, refs []freshness.Ref, fields []string, began time.Time) error {
	return m.eachEntity(ctx, refs, func(t *Table, ids []string, _ []int) error {
		named, err := t.synced(fields...)
		if err != nil {
			return err
		}
		all, _ := t.synced()
		slots := map[int16]bool{}
		for _, f := range named {
			slots[f.Slot] = true
		}
		for _, f := range all {
			if slots[f.Slot] && f.KeyPart == 0 && !slices.Contains(named, f) {
				return &InputError{fmt.Sprintf("%s shares its loader, and so its sync time, with the named fields; name it too", f.Column)}
			}
		}
		for _, slot := range slices.Sorted(maps.Keys(slots)) {
			b := t.NewBatch(t.Slots[slot].Name)
			b.AddUnchanged(ids, began)
			if _, err := m.Store.Write(ctx, b); err != nil {
				return err
			}
		}
		return nil
	})
}

// State implements freshness.SyncMeta.
func (m SyncMeta) State(ctx context.Context, ref freshness.Ref, field string) (state freshness.State, err error) {
	err = m.eachEntity(ctx, []freshness.Ref{ref}, func(t *Table, ids []string, _ []int) error {
		fields, err := t.synced(field)
		if err != nil {
			return err
		}
		states, err := t.States(ctx, m.Store.pool, ids)
		state = states[ids[0]][fields[0].Column].State
		return err
	})
	return state, err
}

// FilterStale implements freshness.SyncMeta.
func (m SyncMeta) FilterStale(ctx context.Context, refs []freshness.Ref, fields []string) ([]freshness.Ref, error) {
	stale := make([]bool, len(refs))
	err := m.eachEntity(ctx, refs, func(t *Table, ids []string, places []int) error {
		named, err := t.synced(fields...)
		if err != nil {
			return err
		}
		states, err := t.States(ctx, m.Store.pool, ids)
		for n, id := range ids {
			stale[places[n]] = states[id] == nil || slices.ContainsFunc(named, func(f Field) bool { return states[id][f.Column].Stale })
		}
		return err
	})
	var found []freshness.Ref
	for i, ref := range refs {
		if stale[i] {
			found = append(found, ref)
		}
	}
	return found, err
}

// Invalidate implements freshness.SyncMeta.
func (m SyncMeta) Invalidate(ctx context.Context, refs []freshness.Ref, fields []string) error {
	return m.eachEntity(ctx, refs, func(t *Table, ids []string, _ []int) error {
		_, err := m.Mark(ctx, Invalidation{Source: t.Source.Name, Entity: t.Entity.Name, IDs: ids, Fields: fields})
		return err
	})
}

// FindStale implements freshness.SyncMeta.
func (m SyncMeta) FindStale(ctx context.Context, source, entity string, fields []string, page freshness.Page) ([]freshness.Ref, error) {
	return m.find(ctx, source, entity, fields, page, func(s FieldState) bool { return s.Stale })
}

// FindNeverSynced implements freshness.SyncMeta.
func (m SyncMeta) FindNeverSynced(ctx context.Context, source, entity string, fields []string, page freshness.Page) ([]freshness.Ref, error) {
	return m.find(ctx, source, entity, fields, page, func(s FieldState) bool { return s.SyncedAt.IsZero() })
}

// find walks the refs whose loaders' times or marks make them candidates, and
// keeps those with a named field that matches.
func (m SyncMeta) find(ctx context.Context, source, entity string, fields []string, page freshness.Page, match func(FieldState) bool) ([]freshness.Ref, error) {
	const stride = 1000
	t, err := m.Store.Table(ctx, source, entity)
	if err != nil {
		return nil, err
	}
	named, err := t.synced(fields...)
	if err != nil {
		return nil, err
	}
	now, err := db.Now(ctx, m.Store.pool)
	if err != nil {
		return nil, err
	}
	before := map[int16]time.Time{}
	for _, f := range named {
		before[f.Slot] = Later(before[f.Slot], t.since(f.Slot))
		if !f.Static {
			before[f.Slot] = Later(before[f.Slot], now.Add(-t.ttl(f)))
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
		ids, err := collect[string](ctx, m.Store.pool, `
			SELECT id FROM `+t.RefsSQL()+` r WHERE id > $1 AND state <> 2 AND (`+candidate+`) ORDER BY id LIMIT $2`, args...)
		if err != nil || len(ids) == 0 {
			return found, err
		}
		states, err := t.States(ctx, m.Store.pool, ids)
		if err != nil {
			return nil, err
		}
		for _, id := range ids {
			if states[id] != nil && slices.ContainsFunc(named, func(f Field) bool { return match(states[id][f.Column]) }) {
				found = append(found, freshness.Ref{Source: source, Entity: entity, ID: id})
			}
		}
		args[0] = ids[len(ids)-1]
	}
	return found[:limit], nil
}
