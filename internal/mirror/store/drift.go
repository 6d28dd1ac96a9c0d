package store

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/loaders"
)

// maxColumns leaves some of PostgreSQL's 1,600 for fields that are declared later.
const maxColumns = 1580

// drift is what a batch shows the catalog to lack.
type drift struct {
	keys     []string // unknown, in the order met
	keyTypes map[string]loaders.Type
	types    map[int]loaders.Type // by column: the type that it needs
	listed   map[int]bool         // columns that only get had supplied so far
	seen     map[int]bool         // declared columns that the batch has a key for
}

func newDrift() *drift {
	return &drift{keyTypes: map[string]loaders.Type{}, types: map[int]loaders.Type{}, listed: map[int]bool{}, seen: map[int]bool{}}
}

func (d *drift) any() bool { return len(d.keys)+len(d.types)+len(d.listed) > 0 }

func (d *drift) addKey(key string, t loaders.Type) {
	known, met := d.keyTypes[key]
	if !met {
		key = strings.Clone(key)
		d.keys = append(d.keys, key)
	}
	d.keyTypes[key] = column.Unify(known, t)
}

// evolve changes the table and catalog to take in the drift that a batch found
// against the snapshot t. If the catalog has moved on, it only returns the new
// snapshot, against which the batch has to be read again.
func (s *Store) evolve(ctx context.Context, t *Table, d *drift, slot int16) (next *Table, warnings []string, err error) {
	err = s.alter(ctx, t.Source, func(a *alteration) error {
		if next, err = a.lock(ctx, t.Entity); err != nil || next.Version != t.Version {
			return err
		}
		fields := t.catalogFields()
		for i := range d.listed {
			fields[t.Columns[i].Position].Slot = ownSlot
		}
		for i, to := range d.types {
			if err := a.widen(ctx, t, &fields[t.Columns[i].Position], to); err != nil {
				return err
			}
		}
		if fields, err = a.addKeys(ctx, t, fields, d, slot); err != nil {
			return err
		}
		if err := a.saveCatalog(ctx, t, nil, fields, t.Definition); err != nil {
			return err
		}
		if slices.ContainsFunc(t.Key, func(i int) bool { return d.types[i] != "" }) {
			if err := a.alignMembers(ctx); err != nil {
				return err
			}
		}
		warnings = a.warnings
		next, err = readTable(ctx, a.tx, t.Source, t.Entity)
		return err
	})
	if err != nil {
		return nil, nil, fmt.Errorf("add to the columns of %s: %w", t, err)
	}
	return next, warnings, nil
}

// widen changes an inferred type. Where a user's view stands in the way, the
// column keeps its type for good.
func (a *alteration) widen(ctx context.Context, t *Table, f *Field, to loaders.Type) error {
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

func (a *alteration) addKeys(ctx context.Context, t *Table, fields []Field, d *drift, slot int16) ([]Field, error) {
	if len(d.keys) == 0 {
		return fields, nil
	}
	// The user's own columns, and dropped ones, count against names and the limit too.
	present, err := collect[string](ctx, a.tx, `SELECT attname::text FROM pg_attribute WHERE attrelid = $1::regclass AND attnum > 0`, t.SQL())
	if err != nil {
		return nil, err
	}
	known := len(fields)
	for _, key := range d.keys {
		plain := column.Name(key, t.Entity.ExactNames, noneTaken)
		if i, ok := t.byColumn[plain]; ok && !d.seen[i] && !strings.Contains(key, ".") {
			// A field declared as updated_at is meant to read the key updatedAt.
			if f := &fields[t.Columns[i].Position]; f.Declared && f.Path == "" && f.Slot == ownSlot && f.KeyPart == 0 {
				f.Path = key
				continue
			}
		}
		if i := slices.IndexFunc(fields, func(f Field) bool { return f.Slot == noSlot && f.Type != collType && f.Name == key }); i >= 0 {
			// The loader that had this field is gone, and its values are not this one's.
			now, err := db.Now(ctx, a.tx)
			if err != nil {
				return nil, err
			}
			fields[i].Slot, fields[i].Path, fields[i].Since = slot, "", &now
			continue
		}
		if len(fields) >= maxColumns {
			break
		}
		name := column.Name(key, t.Entity.ExactNames, func(name string) bool { return slices.Contains(present, name) })
		present = append(present, name)
		fields = append(fields, Field{Position: int32(len(fields)), Name: key, Column: name, Type: d.keyTypes[key], Slot: slot}) //nolint:gosec // below maxColumns
	}
	return fields, a.addColumns(ctx, t, fields[known:]...)
}
