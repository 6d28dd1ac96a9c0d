package schema

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/convert"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/loaders"
)

// Evolve changes the table and catalog to take in the drift that a batch found
// against the snapshot t. If the catalog has moved on, it only returns the new
// snapshot, against which the batch has to be read again. If a long transaction
// keeps the table from being altered, that snapshot is Frozen.
func (s *Schema) Evolve(ctx context.Context, t *catalog.Table, d *convert.Drift, slot int16) (next *catalog.Table, warnings []string, err error) {
	err = s.alter(ctx, t.Source, func(a *alteration) error {
		defer func() { warnings = a.warnings }()
		if next, err = a.lockSound(ctx, t); err != nil || next.Version != t.Version {
			return err
		}
		if frozen, err := a.freeze(ctx, t, d, slot); err != nil || frozen {
			next.Frozen = frozen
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
		if err := a.describe(ctx, t, map[int16]string{catalog.OwnSlot: t.Name}); err != nil {
			return err
		}
		next, err = catalog.Read(ctx, a.tx, t.Source, t.Entity)
		return err
	})
	if err != nil {
		return nil, nil, fmt.Errorf("add to the columns of %s: %w", t, err)
	}
	return next, warnings, nil
}

// lockSound locks an entity and returns its snapshot. It first repairs what others
// have done to the table, which would else be described as right along with the change.
func (a *alteration) lockSound(ctx context.Context, t *catalog.Table) (*catalog.Table, error) {
	next, err := catalog.Lock(ctx, a.tx, a.source, t.Entity)
	if err != nil || next.Version != t.Version {
		return next, err
	}
	if _, err := a.try(ctx, `LOCK `+t.SQL()+` IN ROW EXCLUSIVE MODE`); err != nil {
		return nil, err
	}
	known, err := standings(ctx, a.tx, a.source.Name, t.Entity.Name)
	if st := known[t.Entity.Name]; err != nil || st.Intact {
		return next, err
	} else if err := a.apply(ctx, t.Entity, st); err != nil {
		return nil, err
	}
	return catalog.Read(ctx, a.tx, a.source, t.Entity)
}

// freeze takes the lock that a drift needs, or reports that the load has to do
// without the columns. It cannot do without the type of its key.
func (a *alteration) freeze(ctx context.Context, t *catalog.Table, d *convert.Drift, slot int16) (frozen bool, err error) {
	if len(d.Keys)+len(d.Types) == 0 || slices.ContainsFunc(t.Key, func(i int) bool { return d.Types[i] != "" }) {
		return false, nil
	}
	waiting, err := syncmeta.AwaitingColumns(ctx, a.tx, a.source.Name)
	if err != nil {
		return false, err
	}
	wait := 2 * time.Second
	if len(waiting[t.Entity.Name]) > 0 {
		wait = 0
	}
	if err := a.exclusive(ctx, t.SQL(), wait); !held(err) {
		return false, err
	}
	slots := map[int16]bool{}
	for i := range d.Types {
		slots[t.Columns[i].Slot] = true
	}
	if len(d.Keys) > 0 {
		slots[slot] = true
	}
	for slot := range slots {
		err := syncmeta.RaiseDoubt(ctx, a.tx, t, t.Slots[slot].Name, syncmeta.DoubtColumns,
			"a long transaction keeps the table from getting the columns that some values need, so they are in _rescued; "+
				"the first sync after it has ended moves them (see pg_stat_activity)")
		if err != nil {
			return false, err
		}
	}
	return true, nil
}

// thaw has the values loaded again that are waiting for columns, where the table can now be altered.
func (s *Schema) thaw(ctx context.Context, source *loaders.Source) error {
	waiting, err := syncmeta.AwaitingColumns(ctx, s.pool, source.Name)
	if err != nil {
		return err
	}
	for name := range waiting {
		e := source.Entity(name)
		if e == nil {
			continue
		}
		err := s.alter(ctx, source, func(a *alteration) error {
			t, err := catalog.Lock(ctx, a.tx, source, e)
			if err != nil {
				return err
			}
			if err := a.exclusive(ctx, t.SQL(), 0); err != nil {
				return err
			}
			now, err := db.Now(ctx, a.tx)
			if err != nil {
				return err
			}
			for _, loader := range waiting[name] {
				if err := catalog.Outdate(ctx, a.tx, source, name, loader, now); err != nil {
					return err
				}
			}
			if e.List == nil {
				if err := a.outdateParents(ctx, t, now); err != nil {
					return err
				}
			}
			if err := syncmeta.MarkRescued(ctx, a.tx, t); err != nil {
				return err
			}
			return syncmeta.SettleDoubts(ctx, a.tx, t, "", syncmeta.DoubtColumns)
		})
		if err != nil && !held(err) {
			return err
		}
	}
	return nil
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
