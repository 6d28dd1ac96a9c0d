package dashboard

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/mirror/usertable"
)

// shownBytes is how much of a value the page gets.
const shownBytes = 4000

// Record is one record's fields with their ages.
type Record struct {
	ID       string             `json:"id"`
	Fields   []field            `json:"fields"`
	Failures []syncmeta.Failure `json:"failures"`
}

type field struct {
	Name     string    `json:"name"`
	Value    string    `json:"value"`
	Loader   string    `json:"loader"`
	State    string    `json:"state"`
	SyncedAt time.Time `json:"synced_at,omitzero"`
}

// Record returns a record as it is stored; without an id, any of the entity's.
// A ref that has never loaded has fields without values.
func (d Dashboard) Record(ctx context.Context, source, entity, id string) (*Record, error) {
	pool := d.Engine.Pool
	t, err := d.Engine.Catalog.Table(ctx, source, entity)
	if errors.Is(err, catalog.ErrNotApplied) {
		return nil, &engine.InputError{Problem: err.Error()}
	} else if err != nil {
		return nil, err
	}
	if id != "" {
		id, err = t.ParseID(id)
	} else {
		id, err = d.anyID(ctx, t)
	}
	if err != nil {
		return nil, err
	}
	states, err := syncmeta.States(ctx, pool, t, []string{id})
	if err != nil {
		return nil, err
	}
	rows, err := usertable.Read(ctx, pool, t, []string{id}, usertable.NoLock)
	if err != nil {
		return nil, err
	}
	if rows[id] == nil && states[id] == nil {
		return nil, &engine.UnknownError{Kind: "record", Name: id}
	}
	record := &Record{ID: id, Fields: fieldsOf(t, rows[id], states[id])}
	record.Failures, _, err = syncmeta.Failures(ctx, pool, t, id, len(t.Slots))
	return record, err
}

// anyID reads the table, since a local source has no SyncMeta.
func (d Dashboard) anyID(ctx context.Context, t *catalog.Table) (id string, err error) {
	err = d.Engine.Pool.QueryRow(ctx, `SELECT `+t.IDSQL("r")+` FROM `+t.SQL()+` r WHERE _deleted_at IS NULL LIMIT 1`).Scan(&id)
	if errors.Is(err, pgx.ErrNoRows) {
		return "", &engine.InputError{Problem: t.String() + " has no records yet"}
	}
	return id, err
}

// fieldsOf lists the fields, then the collections, then Freshet's own columns
// as far as they are set.
func fieldsOf(t *catalog.Table, values usertable.Values, states map[string]syncmeta.FieldState) []field {
	var names []string
	for _, f := range t.Fields() {
		names = append(names, f.Column)
	}
	for _, name := range slices.Sorted(maps.Keys(states)) {
		if t.Column(name) < 0 {
			names = append(names, name)
		}
	}
	for _, name := range []string{catalog.DeletedAt, catalog.DeletedLocallyAt, catalog.Rescued} {
		if value := string(values[name]); value != "" && value != "null" {
			names = append(names, name)
		}
	}
	fields := make([]field, len(names))
	for i, name := range names {
		f := field{Name: name, Value: string(values[name])}
		if len(f.Value) > shownBytes {
			f.Value = db.Text(f.Value[:shownBytes]) + "…"
		}
		if state, ok := states[name]; ok {
			f.Loader, f.State, f.SyncedAt = t.Slots[state.Slot].Name, stateName(state), state.SyncedAt
		}
		if f.Loader == catalog.ListLoader && t.Entity.List == nil {
			f.Loader = catalog.GetLoader
		}
		fields[i] = f
	}
	return fields
}

func stateName(s syncmeta.FieldState) string {
	switch {
	case s.SyncedAt.IsZero():
		return "never synced"
	case s.Invalidated:
		return "invalidated"
	case s.Stale:
		return "stale"
	}
	return "fresh"
}
