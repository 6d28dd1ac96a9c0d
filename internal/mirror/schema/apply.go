package schema

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/loaders"
)

// Apply makes a source's tables and catalog match this process's definition,
// whatever has been done to the tables. It drops no table or column of a user's.
// Any number of processes may call it at once. A definition that the stored data
// rules out is a *loaders.DefinitionError.
func (s *Schema) Apply(ctx context.Context, name string) (warnings []string, err error) {
	source, known, err := s.read(ctx, name)
	if err != nil {
		return nil, err
	}
	warnings, err = s.applyEach(ctx, source, known, func(st standing, e *loaders.Entity) bool {
		return !st.Intact || st.Definition != catalog.Digest(source, e) || !st.watches(source, e)
	})
	if err != nil {
		return nil, err
	}
	if err := s.thaw(ctx, source); err != nil {
		return nil, fmt.Errorf("add to the columns of %s: %w", name, err)
	}
	more, err := s.retire(ctx, source, known, true)
	return append(warnings, more...), err
}

// Mend is Apply for the tables that have been altered, and only where this
// process's definition is the one in force.
func (s *Schema) Mend(ctx context.Context, name string) (warnings []string, err error) {
	source, known, err := s.read(ctx, name)
	if err != nil {
		return nil, err
	}
	return s.applyEach(ctx, source, known, func(st standing, e *loaders.Entity) bool {
		return !st.Intact && !st.Retired && st.Definition == catalog.Digest(source, e)
	})
}

func (s *Schema) read(ctx context.Context, name string) (*loaders.Source, map[string]standing, error) {
	source, err := s.catalog.Source(ctx, name)
	if err != nil {
		return nil, nil, err
	}
	known, err := standings(ctx, s.pool, name, "")
	if err != nil {
		return nil, nil, fmt.Errorf("read the catalog of %s: %w", name, err)
	}
	return source, known, nil
}

func (s *Schema) applyEach(ctx context.Context, source *loaders.Source, known map[string]standing, due func(standing, *loaders.Entity) bool) (warnings []string, err error) {
	for i := range source.Entities {
		e := &source.Entities[i]
		if !due(known[e.Name], e) {
			continue
		}
		var told []string
		err := s.alter(ctx, source, func(a *alteration) error {
			still, err := standings(ctx, a.tx, source.Name, e.Name)
			if err == nil && due(still[e.Name], e) {
				err = a.apply(ctx, e, still[e.Name])
			}
			told = a.warnings
			return err
		})
		if err != nil {
			return nil, fmt.Errorf("set up the table of %s.%s: %w", source.Name, e.Name, err)
		}
		warnings = append(warnings, told...)
	}
	return warnings, nil
}

func (a *alteration) apply(ctx context.Context, e *loaders.Entity, st standing) error {
	t, err := catalog.Lock(ctx, a.tx, a.source, e)
	if errors.Is(err, catalog.ErrNotApplied) {
		if err = a.register(ctx, e); err == nil {
			t, err = catalog.Lock(ctx, a.tx, a.source, e)
		}
	}
	if err != nil {
		return err
	}
	own, err := a.surveyTable(ctx, t)
	if err != nil {
		return err
	}
	collections, sound, err := a.surveyMembers(ctx, t)
	if err != nil {
		return err
	}
	// Most differences are harmless, such as a user's own column or a restore.
	sound = sound && t.Current && st.watches(a.source, e) && own.sound(keyOf(t.Columns)) &&
		(st.Mode == "read_only" || own.found.Triggers["freshet_before_insert"] != "")
	if !sound {
		if t, err = a.redefine(ctx, t, own, collections); err != nil {
			return err
		}
	}
	return a.describe(ctx, t, tablesOf(t))
}

// redefine makes an entity's tables and catalog what its definition says, and returns the new snapshot.
func (a *alteration) redefine(ctx context.Context, t *catalog.Table, own *survey, collections map[int16]*survey) (*catalog.Table, error) {
	e := t.Entity
	now, err := db.Now(ctx, a.tx)
	if err != nil {
		return nil, err
	}
	slots, fields := t.Redefine(now)
	if own.found == nil {
		err = a.createTable(ctx, t, fields)
	} else {
		err = a.changeColumns(ctx, t, own, fields, now)
	}
	if err != nil {
		return nil, err
	}
	if t.Definition == "" { // it is new, and has lost nothing
		own = &survey{}
	}
	own.outdate(slots, fields, now)
	if err := a.createSlots(ctx, t, slots, collections, now); err != nil {
		return nil, err
	}
	if err := catalog.Save(ctx, a.tx, t, slots, fields, catalog.Digest(a.source, e), new(catalog.ReadingOf(a.source, e))); err != nil {
		return nil, err
	}
	if t.OtherAccount() {
		if err := a.changeAccount(ctx, t, now); err != nil {
			return nil, err
		}
	}
	if e.Absent != "" {
		if err := syncmeta.SettleDoubts(ctx, a.tx, t, "", syncmeta.DoubtAbsent); err != nil {
			return nil, err
		}
	}
	newKey := !slices.Equal(keyOf(t.Columns), keyOf(fields))
	if t, err = catalog.Read(ctx, a.tx, a.source, e); err != nil {
		return nil, err
	}
	if err := a.restart(ctx, t, own, newKey, now); err != nil {
		return nil, err
	}
	if err := a.createIndexes(ctx, t); err != nil {
		return nil, err
	}
	if err := a.alignMembers(ctx); err != nil {
		return nil, err
	}
	return t, a.watch(ctx, t.ID, e)
}

func (a *alteration) register(ctx context.Context, e *loaders.Entity) error {
	name, err := a.freeTable(ctx, e, e.Name)
	if err != nil {
		return err
	}
	var id int32
	err = a.tx.QueryRow(ctx, `
		INSERT INTO freshet.entities (source, name, table_name, definition) VALUES ($1, $2, $3, '')
		RETURNING id`, a.source.Name, e.Name, name).Scan(&id)
	if err != nil {
		return err
	}
	return syncmeta.Create(ctx, a.tx, id)
}

// freeTable names a new table. It never takes over one that Freshet did not make.
func (a *alteration) freeTable(ctx context.Context, e *loaders.Entity, wanted string) (string, error) {
	ours, err := db.Collect[string](ctx, a.tx, `
		SELECT table_name FROM freshet.entities WHERE source = $1
		UNION ALL
		SELECT members_table FROM freshet.loaders JOIN freshet.entities e ON e.id = entity_id
		WHERE source = $1 AND members_table IS NOT NULL`, a.source.Name)
	if err != nil {
		return "", err
	}
	name := column.Name(wanted, e.ExactNames, func(name string) bool { return slices.Contains(ours, name) })
	var exists bool
	if err := a.tx.QueryRow(ctx, `SELECT to_regclass($1) IS NOT NULL`, db.Quote(a.source.Name, name)).Scan(&exists); err != nil {
		return "", err
	}
	if exists {
		return "", notOurs(e, db.Quote(a.source.Name, name))
	}
	return name, nil
}

func notOurs(e *loaders.Entity, table string) error {
	return definitionError(e, "%s exists and Freshet did not make it; rename it, or the source or the entity", table)
}

func (a *alteration) createTable(ctx context.Context, t *catalog.Table, fields []catalog.Field) error {
	// IF NOT EXISTS would ask for the right to create schemas even when this one is there.
	var exists bool
	if err := a.tx.QueryRow(ctx, `SELECT EXISTS (SELECT FROM pg_namespace WHERE nspname = $1)`, a.source.Name).Scan(&exists); err != nil {
		return err
	}
	if !exists {
		if err := a.exec(ctx, `CREATE SCHEMA `+db.Quote(a.source.Name)); err != nil {
			return err
		}
	}
	var columns []string
	for _, f := range fields {
		if f.Type != catalog.CollectionType {
			columns = append(columns, db.Quote(f.Column)+" "+column.SQLType(f.Type))
		}
	}
	return a.exec(ctx, fmt.Sprintf(`
		CREATE TABLE %s (
			%s,
			_deleted_at timestamptz,
			_deleted_locally_at timestamptz,
			_rescued jsonb,
			PRIMARY KEY (%s))`, t.SQL(), strings.Join(columns, ", "), quoted(keyOf(fields))))
}

// createSlots makes what each slot needs: an index to find its expired refs
// and, for a collection, the table of members.
func (a *alteration) createSlots(ctx context.Context, t *catalog.Table, slots []catalog.Slot, collections map[int16]*survey, now time.Time) error {
	for i := range slots {
		slot := &slots[i]
		if err := syncmeta.IndexSlot(ctx, a.tx, t, *slot); err != nil {
			return err
		}
		if slot.Active && t.Collection(slot.Name) != nil {
			if err := a.fitMembers(ctx, t, slot, collections[slot.Number], now); err != nil {
				return err
			}
		}
	}
	return nil
}
