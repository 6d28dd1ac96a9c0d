package schema

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/changelog"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/loaders"
)

// keyOf returns the columns of the id's parts.
func keyOf(fields []catalog.Field) []string {
	key := slices.DeleteFunc(slices.Clone(fields), func(f catalog.Field) bool { return f.KeyPart == 0 })
	slices.SortFunc(key, func(a, b catalog.Field) int { return cmp.Compare(a.KeyPart, b.KeyPart) })
	names := make([]string, len(key))
	for i, f := range key {
		names[i] = f.Column
	}
	return names
}

func quoted(columns []string) string {
	names := make([]string, len(columns))
	for i, name := range columns {
		names[i] = db.Quote(name)
	}
	return strings.Join(names, ", ")
}

// changeColumns gives a table the columns and the key of fields, whatever it has now.
func (a *alteration) changeColumns(ctx context.Context, t *catalog.Table, s *survey, fields []catalog.Field, now time.Time) error {
	stored := t.AllFields()
	for _, f := range t.Columns[t.DeletedAtIndex():] { // first, since changeType needs _rescued
		if err := a.fitColumn(ctx, t, s, f); err != nil {
			return err
		}
	}
	for i := range fields {
		f := &fields[i]
		switch {
		case f.Type == catalog.CollectionType:
			continue
		case !s.found.has(f.Column):
			f.Since = &now
		case i >= len(stored):
			return definitionError(t.Entity, "the column %s exists and Freshet did not make it; rename it or the field", f.SQL())
		}
		if err := a.fitColumn(ctx, t, s, *f); err != nil {
			return err
		}
	}
	if !slices.Equal(keyOf(stored), keyOf(fields)) {
		s.cause = "has another id"
		return a.changeKey(ctx, t, stored, fields)
	}
	if s.found.hasKey(keyOf(fields)) {
		return nil
	}
	removed, err := a.restoreKey(ctx, t.Entity, t.Name, keyOf(fields))
	if removed {
		s.cause = cmp.Or(s.cause, "has been without its primary key")
	}
	return err
}

// fitColumn gives the table a field's column. One that was renamed stays the
// user's, unless it holds what no source can supply again.
func (a *alteration) fitColumn(ctx context.Context, t *catalog.Table, s *survey, f catalog.Field) error {
	is, present := s.found.Columns[f.Column]
	if !present {
		other := s.renamed(f.Column)
		if other == "" || f.KeyPart == 0 && !a.source.Local {
			return a.addColumns(ctx, t, f)
		}
		if err := a.alterTable(ctx, t.SQL(), `RENAME `+db.Quote(other)+` TO `+f.SQL()); err != nil {
			return err
		}
		is = s.found.Columns[other]
	}
	if is.Type == typeName(f.Type) {
		return nil
	}
	return a.changeType(ctx, t, f)
}

func (a *alteration) changeKey(ctx context.Context, t *catalog.Table, stored, fields []catalog.Field) error {
	var filled bool
	var constraint *string
	err := a.tx.QueryRow(ctx, `
		SELECT EXISTS (SELECT FROM `+t.SQL()+`), (SELECT conname::text FROM pg_constraint WHERE conrelid = $1::regclass AND contype = 'p')`,
		t.SQL()).Scan(&filled, &constraint)
	if err != nil {
		return err
	}
	if filled {
		return definitionError(t.Entity, "its id was %s and is now %s; put it back, or drop the table %s to load it anew",
			quoted(keyOf(stored)), quoted(keyOf(fields)), t.SQL())
	}
	var changes []string
	if constraint != nil {
		changes = append(changes, "DROP CONSTRAINT "+db.Quote(*constraint))
	}
	changes = append(changes, "ADD PRIMARY KEY ("+quoted(keyOf(fields))+")")
	for i, f := range stored {
		if f.KeyPart > 0 && fields[i].KeyPart == 0 {
			changes = append(changes, "ALTER "+f.SQL()+" DROP NOT NULL")
		}
	}
	return a.alterTable(ctx, t.SQL(), strings.Join(changes, ", "))
}

// restoreKey makes a key unique again. Where a source can supply them anew, it
// removes the rows that are in the way, and reports whether there were any.
func (a *alteration) restoreKey(ctx context.Context, e *loaders.Entity, name string, key []string) (removed bool, err error) {
	table := db.Quote(a.source.Name, name)
	if err := a.exclusive(ctx, table, patience); err != nil {
		return false, err
	}
	var found *physical
	var primary bool
	err = a.tx.QueryRow(ctx, `SELECT freshet.inspect($1, $2), EXISTS (SELECT FROM pg_index WHERE indrelid = $3::text::regclass AND indisprimary)`,
		a.source.Name, name, table).Scan(&found, &primary)
	if err != nil || found.hasKey(key) { // it was on a column that has its name back
		return false, err
	}
	if !a.source.Local {
		tag, err := a.tx.Exec(ctx, fmt.Sprintf(`
			DELETE FROM %[1]s WHERE num_nulls(%[2]s) > 0 OR (tableoid, ctid) IN (
				SELECT r, c FROM (SELECT tableoid, ctid, row_number() OVER (PARTITION BY %[2]s ORDER BY ctid) FROM %[1]s) t (r, c, n) WHERE n > 1)`,
			table, quoted(key)))
		if removed = tag.RowsAffected() > 0; err != nil {
			return false, err
		}
	}
	kind := "PRIMARY KEY"
	if primary { // the user's own
		kind = "UNIQUE"
	}
	refusal, err := a.try(ctx, fmt.Sprintf(`ALTER TABLE %s ADD %s (%s)`, table, kind, quoted(key)))
	if err == nil && refusal != nil {
		err = definitionError(e, "%s needs its key (%s) back: %v; give every row an id of its own, or drop the table", table, quoted(key), refusal)
	}
	return removed, err
}

// changeType gives a column its field's type. If a value cannot be cast, all of
// them wait in _rescued for the reload that the change brings about. A local
// source has no reload, so there only the values that do not fit go.
func (a *alteration) changeType(ctx context.Context, t *catalog.Table, f catalog.Field) error {
	name := f.SQL()
	cast := name + "::text"
	if f.Type == loaders.JSON {
		cast = "to_jsonb(" + name + ")"
	}
	refusal, err := a.retype(ctx, t.SQL(), f.Column, f.Type, cast)
	if err == nil && strings.HasPrefix(db.Code(refusal), "22") && f.KeyPart == 0 {
		fits := "false"
		if a.source.Local {
			fits = fmt.Sprintf("freshet.can_cast(%s::text, '%s')", name, column.SQLType(f.Type))
		}
		if err = a.rescue(ctx, t, f, fits); err == nil {
			refusal, err = a.retype(ctx, t.SQL(), f.Column, f.Type, "(CASE WHEN "+fits+" THEN "+cast+" END)")
		}
	}
	if err != nil {
		return err
	}
	if refusal != nil {
		return definitionError(t.Entity, "cannot make the column %s %s: %v; drop what depends on it, or keep its type", name, f.Type, refusal)
	}
	if i, ok := t.ColumnNamed(f.Column); !ok || t.Columns[i].Type == "" || t.Columns[i].Type == loaders.Integer && f.Type == loaders.Number {
		return nil // its values are spelled as before
	}
	if err := syncmeta.ClearDisplaced(ctx, a.tx, t, f.Column); err != nil {
		return err
	}
	return changelog.Expire(ctx, a.tx, a.source.Name)
}

// rescue copies to _rescued the values of a column for which the condition fits is false.
func (a *alteration) rescue(ctx context.Context, t *catalog.Table, f catalog.Field, fits string) error {
	if i, _ := t.ColumnNamed(f.Column); i >= t.DeletedAtIndex() {
		return nil // one of Freshet's own
	}
	tag, err := a.tx.Exec(ctx, fmt.Sprintf(`
		UPDATE %s SET _rescued = coalesce(_rescued, '{}') || jsonb_build_object($1::text, %[2]s)
		WHERE %[2]s IS NOT NULL AND NOT %s`, t.SQL(), f.SQL(), fits), f.Column)
	if err == nil && a.source.Local {
		a.warnings = append(a.warnings, fmt.Sprintf("%s: some values of %s are not of type %s (%d); they are in _rescued", t, f.Column, f.Type, tag.RowsAffected()))
	}
	return err
}
