package engine

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/freshet-sync/freshet/freshness"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/store"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/mistake"
)

// syncMeta implements freshness.SyncMeta.
type syncMeta struct{ engine *Engine }

// SyncMeta returns the mirror's freshness.
func (e *Engine) SyncMeta() freshness.SyncMeta { return syncMeta{e} }

// eachEntity calls fn with the stored ids of each entity's refs, and their places in refs.
func (m syncMeta) eachEntity(ctx context.Context, refs []freshness.Ref, fn func(t *catalog.Table, ids []string, places []int) error) error {
	groups := map[[2]string][]int{}
	for i, ref := range refs {
		name := [2]string{ref.Source, ref.Entity}
		groups[name] = append(groups[name], i)
	}
	for name, places := range groups {
		t, err := m.engine.Catalog.Table(ctx, name[0], name[1])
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
func (m syncMeta) RecordSync(ctx context.Context, refs []freshness.Ref, fields []string, began time.Time) error {
	return m.eachEntity(ctx, refs, func(t *catalog.Table, ids []string, _ []int) error {
		named, err := t.Supplied(fields...)
		if err != nil {
			return err
		}
		all, _ := t.Supplied()
		slots := map[int16]bool{}
		for _, f := range named {
			slots[f.Slot] = true
		}
		for _, f := range all {
			if slots[f.Slot] && f.KeyPart == 0 && !slices.Contains(named, f) {
				return &mistake.InputError{Problem: fmt.Sprintf("%s shares its loader, and so its sync time, with the named fields; name it too", f.Column)}
			}
		}
		for _, slot := range slices.Sorted(maps.Keys(slots)) {
			b := store.NewBatch(t, t.Slots[slot].Name)
			b.AddUnchanged(ids, began)
			if _, err := m.engine.Store.Write(ctx, b); err != nil {
				return err
			}
		}
		return nil
	})
}

// State implements freshness.SyncMeta.
func (m syncMeta) State(ctx context.Context, ref freshness.Ref, field string) (state freshness.State, err error) {
	err = m.eachEntity(ctx, []freshness.Ref{ref}, func(t *catalog.Table, ids []string, _ []int) error {
		fields, err := t.Supplied(field)
		if err != nil {
			return err
		}
		states, err := syncmeta.States(ctx, m.engine.Pool, t, ids)
		state = states[ids[0]][fields[0].Column].State
		return err
	})
	return state, err
}

// FilterStale implements freshness.SyncMeta.
func (m syncMeta) FilterStale(ctx context.Context, refs []freshness.Ref, fields []string) ([]freshness.Ref, error) {
	stale := make([]bool, len(refs))
	err := m.eachEntity(ctx, refs, func(t *catalog.Table, ids []string, places []int) error {
		named, err := t.Supplied(fields...)
		if err != nil {
			return err
		}
		states, err := syncmeta.States(ctx, m.engine.Pool, t, ids)
		for n, id := range ids {
			stale[places[n]] = states[id] == nil || slices.ContainsFunc(named, func(f catalog.Field) bool { return states[id][f.Column].Stale })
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
func (m syncMeta) Invalidate(ctx context.Context, refs []freshness.Ref, fields []string) error {
	return m.eachEntity(ctx, refs, func(t *catalog.Table, ids []string, _ []int) error {
		_, err := m.engine.Invalidate(ctx, Invalidation{Source: t.Source.Name, Entity: t.Entity.Name, IDs: ids, Fields: fields})
		return err
	})
}

// FindStale implements freshness.SyncMeta.
func (m syncMeta) FindStale(ctx context.Context, source, entity string, fields []string, page freshness.Page) ([]freshness.Ref, error) {
	return m.find(ctx, source, entity, fields, page, func(s syncmeta.FieldState) bool { return s.Stale })
}

// FindNeverSynced implements freshness.SyncMeta.
func (m syncMeta) FindNeverSynced(ctx context.Context, source, entity string, fields []string, page freshness.Page) ([]freshness.Ref, error) {
	return m.find(ctx, source, entity, fields, page, func(s syncmeta.FieldState) bool { return s.SyncedAt.IsZero() })
}

func (m syncMeta) find(ctx context.Context, source, entity string, fields []string, page freshness.Page, match func(syncmeta.FieldState) bool) ([]freshness.Ref, error) {
	t, err := m.engine.Catalog.Table(ctx, source, entity)
	if err != nil {
		return nil, err
	}
	named, err := t.Supplied(fields...)
	if err != nil {
		return nil, err
	}
	return syncmeta.Find(ctx, m.engine.Pool, t, named, page, match)
}
