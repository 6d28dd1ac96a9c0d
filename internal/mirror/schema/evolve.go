package schema

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/convert"
	"github.com/freshet-sync/freshet/loaders"
)

// Evolve changes the table and catalog to take in the drift that a batch found
// against the snapshot t. If the catalog has moved on, it only returns the new
// snapshot, against which the batch has to be read again.
func (s *Schema) Evolve(ctx context.Context, t *catalog.Table, d *convert.Drift, slot int16) (next *catalog.Table, warnings []string, err error) {
	err = s.alter(ctx, t.Source, func(a *alteration) error {
		if next, err = catalog.Lock(ctx, a.tx, a.source, t.Entity); err != nil || next.Version != t.Version {
			return err
		}
		fields := t.AllFields()
		for i := range d.Listed {
			fields[t.Columns[i].Position].Slot = catalog.OwnSlot
		}
		for i, to := range d.Types {
			if err := a.widen(ctx, t, &fields[t.Columns[i].Position], to); err != nil {
				return err
			}
		}
		if fields, err = a.addKeys(ctx, t, fields, d, slot); err != nil {
			return err
		}
		if err := catalog.Save(ctx, a.tx, t, nil, fields, t.Definition, t.Reading); err != nil {
			return err
		}
		if slices.ContainsFunc(t.Key, func(i int) bool { return d.Types[i] != "" }) {
			if err := a.alignMembers(ctx); err != nil {
				return err
			}
		}
		warnings = a.warnings
		next, err = catalog.Read(ctx, a.tx, t.Source, t.Entity)
		return err
	})
	if err != nil {
		return nil, nil, fmt.Errorf("add to the columns of %s: %w", t, err)
	}
	return next, warnings, nil
}

// widen changes an inferred type. Where a user's view stands in the way, the
// column keeps its type for good.
func (a *alteration) widen(ctx context.Context, t *catalog.Table, f *catalog.Field, to loaders.Type) error {
	var refusal, err error
	if column.SQLType(to) != column.SQLType(f.Type) {
		if refusal, err = a.retype(ctx, t.SQL(), f.Column, to, db.Quote(f.Column)); err != nil {
			return err
		}
	}
	if refusal == nil {
		f.Type = to
		return nil
	}
	if f.Fixed = true; f.Type == "" {
		f.Type = loaders.Text
	}
	a.warnings = append(a.warnings, fmt.Sprintf("%s: %s stays %s although it now has %s values (%v); declare its type to change it",
		t, f.Column, f.Type, to, refusal))
	return nil
}

func (a *alteration) addKeys(ctx context.Context, t *catalog.Table, fields []catalog.Field, d *convert.Drift, slot int16) ([]catalog.Field, error) {
	if len(d.Keys) == 0 {
		return fields, nil
	}
	// The user's own columns, and dropped ones, count against names and the limit too.
	present, err := db.Collect[string](ctx, a.tx, `SELECT attname::text FROM pg_attribute WHERE attrelid = $1::regclass AND attnum > 0`, t.SQL())
	if err != nil {
		return nil, err
	}
	known := len(fields)
	for _, key := range d.Keys {
		plain := column.Name(key, t.Entity.ExactNames, nil)
		if i, ok := t.ColumnNamed(plain); ok && !d.Seen[i] && !strings.Contains(key, ".") {
			// A field declared as updated_at is meant to read the key updatedAt.
			if f := &fields[t.Columns[i].Position]; f.Declared && f.Path == "" && f.Slot == catalog.OwnSlot && f.KeyPart == 0 {
				f.Path = key
				continue
			}
		}
		if i := slices.IndexFunc(fields, func(f catalog.Field) bool {
			return f.Slot == catalog.NoSlot && f.Type != catalog.CollectionType && f.Name == key
		}); i >= 0 {
			// The loader that had this field is gone, and its values are not this one's.
			now, err := db.Now(ctx, a.tx)
			if err != nil {
				return nil, err
			}
			fields[i].Slot, fields[i].Path, fields[i].Since = slot, "", &now
			continue
		}
		if len(fields) >= convert.MaxColumns {
			break
		}
		name := column.Name(key, t.Entity.ExactNames, func(name string) bool { return slices.Contains(present, name) })
		present = append(present, name)
		fields = append(fields, catalog.Field{Position: int32(len(fields)), Name: key, Column: name, Type: d.KeyTypes[key], Slot: slot}) //nolint:gosec // below MaxColumns
	}
	return fields, a.addColumns(ctx, t, fields[known:]...)
}
