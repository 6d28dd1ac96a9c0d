package schema

import (
	"cmp"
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

// Apply makes a source's tables and catalog match this process's definition.
// It drops nothing. Any number of processes may call it at once. A definition
// that the stored data rules out is a *loaders.DefinitionError.
func (s *Schema) Apply(ctx context.Context, name string) (warnings []string, err error) {
	source, err := s.catalog.Source(ctx, name)
	if err != nil {
		return nil, err
	}
	outdated, err := outdatedEntities(ctx, s.pool, source)
	if err != nil {
		return nil, fmt.Errorf("read the catalog of %s: %w", name, err)
	}
	for _, e := range outdated {
		err := s.alter(ctx, source, func(a *alteration) error {
			still, err := outdatedEntities(ctx, a.tx, source)
			if err != nil || !slices.Contains(still, e) {
				return err
			}
			err = a.apply(ctx, e)
			warnings = append(warnings, a.warnings...)
			return err
		})
		if err != nil {
			return nil, fmt.Errorf("set up the table of %s.%s: %w", name, e.Name, err)
		}
	}
	return warnings, nil
}

// outdatedEntities returns those whose definition has changed, or whose table
// has lost something that the catalog lists.
func outdatedEntities(ctx context.Context, q db.Querier, source *loaders.Source) ([]*loaders.Entity, error) {
	intact, err := db.Collect[string](ctx, q, `
		SELECT e.definition
		FROM freshet.entities e
		WHERE e.source = $1
		  AND NOT EXISTS (
			SELECT column_name FROM freshet.fields WHERE entity_id = e.id AND type <> 'collection'
			EXCEPT
			SELECT attname::text FROM pg_attribute WHERE attrelid = to_regclass(format('%I.%I', e.source, e.table_name)))
		  AND NOT EXISTS (
			SELECT FROM freshet.loaders
			WHERE entity_id = e.id AND active AND members_table IS NOT NULL
			  AND to_regclass(quote_ident(e.source) || '.' || quote_ident(members_table)) IS NULL)`, source.Name)
	var outdated []*loaders.Entity
	for i := range source.Entities {
		if e := &source.Entities[i]; !slices.Contains(intact, catalog.Digest(source, e)) {
			outdated = append(outdated, e)
		}
	}
	return outdated, err
}

func (a *alteration) apply(ctx context.Context, e *loaders.Entity) error {
	t, err := catalog.Lock(ctx, a.tx, a.source, e)
	if errors.Is(err, catalog.ErrNotApplied) {
		if err = a.register(ctx, e); err == nil {
			t, err = catalog.Lock(ctx, a.tx, a.source, e)
		}
	}
	if err != nil {
		return err
	}
	now, err := db.Now(ctx, a.tx)
	if err != nil {
		return err
	}
	stored := t.AllFields()
	slots, fields := t.Redefine(now)

	present, err := db.Collect[string](ctx, a.tx, `SELECT attname::text FROM pg_attribute WHERE attrelid = to_regclass($1)`, t.SQL())
	if err != nil {
		return err
	}
	if len(present) == 0 {
		err = a.createTable(ctx, t, fields)
	} else {
		err = a.changeColumns(ctx, t, stored, fields, present, now)
	}
	if err != nil {
		return err
	}
	if err := a.createSlots(ctx, t, slots, now); err != nil {
		return err
	}
	if err := catalog.Save(ctx, a.tx, t, slots, fields, catalog.Digest(a.source, e), new(catalog.ReadingOf(a.source, e))); err != nil {
		return err
	}
	if t.OtherAccount() {
		a.warnings = append(a.warnings, fmt.Sprintf("%s was filled from %s and now comes from %s, so all of it is loaded again; "+
			"if that is another account, run sync --clear to remove the first one's rows", t, t.Reading.Account, a.source.Account))
	}
	if e.Absent != "" {
		if err := syncmeta.SettleDoubts(ctx, a.tx, t, "", syncmeta.DoubtAbsent); err != nil {
			return err
		}
	}
	if t, err = catalog.Read(ctx, a.tx, a.source, e); err != nil {
		return err
	}
	if err := a.createIndexes(ctx, t); err != nil {
		return err
	}
	if err := a.alignMembers(ctx); err != nil {
		return err
	}
	mode, kinds := catalog.EditMode(a.source, e)
	return a.exec(ctx, `SELECT freshet.watch_edits($1, $2, $3)`, t.ID, mode, kinds)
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
		return "", definitionError(e, "%s exists and Freshet did not make it; rename it, or the source or the entity", db.Quote(a.source.Name, name))
	}
	return name, nil
}

// createTable also forgets all that was synced, in case the table was dropped.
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
	if err := syncmeta.Reset(ctx, a.tx, t); err != nil {
		return err
	}
	return a.exec(ctx, fmt.Sprintf(`
		CREATE TABLE %s (
			%s,
			_deleted_at timestamptz,
			_deleted_locally_at timestamptz,
			_rescued jsonb,
			PRIMARY KEY (%s))`, t.SQL(), strings.Join(columns, ", "), keyColumns(fields)))
}

func keyColumns(fields []catalog.Field) string {
	key := slices.DeleteFunc(slices.Clone(fields), func(f catalog.Field) bool { return f.KeyPart == 0 })
	slices.SortFunc(key, func(a, b catalog.Field) int { return cmp.Compare(a.KeyPart, b.KeyPart) })
	names := make([]string, len(key))
	for i, f := range key {
		names[i] = db.Quote(f.Column)
	}
	return strings.Join(names, ", ")
}

func (a *alteration) changeColumns(ctx context.Context, t *catalog.Table, stored, fields []catalog.Field, present []string, now time.Time) error {
	for i := range fields {
		f := &fields[i]
		var err error
		switch {
		case f.Type == catalog.CollectionType:
		case !slices.Contains(present, f.Column):
			f.Since = &now
			err = a.addColumns(ctx, t, *f)
		case i >= len(stored):
			err = definitionError(t.Entity, "the column %s exists and Freshet did not make it; rename it or the field", db.Quote(f.Column))
		case column.SQLType(f.Type) != column.SQLType(stored[i].Type):
			err = a.changeType(ctx, t, *f)
		}
		if err != nil {
			return err
		}
	}
	if keyColumns(stored) == keyColumns(fields) {
		return nil
	}
	var filled bool
	var constraint string
	err := a.tx.QueryRow(ctx, `
		SELECT EXISTS (SELECT FROM `+t.SQL()+`), conname FROM pg_constraint WHERE conrelid = $1::regclass AND contype = 'p'`,
		t.SQL()).Scan(&filled, &constraint)
	if err != nil {
		return err
	}
	if filled {
		return definitionError(t.Entity, "its id was %s and is now %s; put it back, or drop the table %s to load it anew",
			keyColumns(stored), keyColumns(fields), t.SQL())
	}
	changes := []string{"DROP CONSTRAINT " + db.Quote(constraint), "ADD PRIMARY KEY (" + keyColumns(fields) + ")"}
	for i, f := range stored {
		if f.KeyPart > 0 && fields[i].KeyPart == 0 {
			changes = append(changes, "ALTER "+db.Quote(f.Column)+" DROP NOT NULL")
		}
	}
	return a.exec(ctx, `ALTER TABLE `+t.SQL()+` `+strings.Join(changes, ", "))
}

// changeType gives a column its newly declared type. If a value cannot be cast,
// all of them wait in _rescued for the reload that the change brings about.
func (a *alteration) changeType(ctx context.Context, t *catalog.Table, f catalog.Field) error {
	name := db.Quote(f.Column)
	cast := name + "::text"
	if f.Type == loaders.JSON {
		cast = "to_jsonb(" + name + ")"
	}
	refusal, err := a.retype(ctx, t.SQL(), f.Column, f.Type, cast)
	if err == nil && strings.HasPrefix(db.Code(refusal), "22") && f.KeyPart == 0 {
		err = a.exec(ctx, fmt.Sprintf(`
			UPDATE %s SET _rescued = coalesce(_rescued, '{}') || jsonb_build_object($1::text, %[2]s)
			WHERE %[2]s IS NOT NULL`, t.SQL(), name), f.Column)
		if err == nil {
			refusal, err = a.retype(ctx, t.SQL(), f.Column, f.Type, "NULL")
		}
	}
	if err == nil && refusal != nil {
		return definitionError(t.Entity, "cannot make the column %s %s: %v; drop what depends on it, or keep its type", name, f.Type, refusal)
	}
	return err
}

// createSlots makes what each slot needs: an index to find its expired refs
// and, for a collection, the table of members.
func (a *alteration) createSlots(ctx context.Context, t *catalog.Table, slots []catalog.Slot, now time.Time) error {
	for i := range slots {
		slot := &slots[i]
		if err := syncmeta.IndexSlot(ctx, a.tx, t, *slot); err != nil {
			return err
		}
		if slot.Active && t.Collection(slot.Name) != nil {
			if err := a.createMembers(ctx, t, slot, now); err != nil {
				return err
			}
		}
	}
	return nil
}
