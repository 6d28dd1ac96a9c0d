package catalog

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/loaders"
)

// declaration is what a definition says about an entity's catalog.
type declaration struct {
	Slots  []Slot
	Fields []declaredField
}

type declaredField struct {
	loaders.Field
	Loader  string
	KeyPart int16
}

func declare(source *loaders.Source, e *loaders.Entity) declaration {
	own := Slot{Name: ListLoader}
	for _, parent := range source.Entities {
		for _, c := range parent.Collections {
			if c.Entity == e.Name {
				own.Active, own.TTL = true, max(own.TTL, c.TTL)
			}
		}
	}
	switch {
	case e.List != nil:
		own.Active, own.TTL, own.Revision = true, e.List.TTL, e.List.Revision
	case e.Get != nil:
		own.Active, own.TTL, own.Revision = true, e.Get.TTL, e.Get.Revision
	}
	d := declaration{Slots: []Slot{own, {Name: GetLoader, Active: e.Get != nil, TTL: own.TTL}}}

	for _, f := range e.Fields {
		d.Fields = append(d.Fields, declaredField{Field: f, Loader: ListLoader})
	}
	key := e.Key
	if len(key) == 0 {
		key = []string{"id"}
	}
	var implied []declaredField
	for part, path := range key {
		i := slices.IndexFunc(d.Fields, func(f declaredField) bool { return cmp.Or(f.From, f.Name) == path })
		if i < 0 {
			i = slices.IndexFunc(d.Fields, func(f declaredField) bool { return f.Name == path })
		}
		if i >= 0 {
			d.Fields[i].KeyPart = int16(part + 1) //nolint:gosec // a key has a few parts
			continue
		}
		field := loaders.Field{Name: path}
		if strings.Contains(path, ".") {
			field.From = path
		}
		implied = append(implied, declaredField{Field: field, Loader: ListLoader, KeyPart: int16(part + 1)}) //nolint:gosec // likewise
	}
	d.Fields = append(implied, d.Fields...)

	for _, l := range e.Loaders {
		d.Slots = append(d.Slots, Slot{Name: l.Name, Active: true, TTL: l.TTL, Revision: l.Revision})
		for _, f := range l.Fields {
			d.Fields = append(d.Fields, declaredField{Field: f, Loader: l.Name})
		}
	}
	for _, c := range e.Collections {
		d.Slots = append(d.Slots, Slot{Name: c.Name, Active: true, TTL: c.TTL, Revision: c.Entity + " " + c.Revision})
		d.Fields = append(d.Fields, declaredField{Field: loaders.Field{Name: c.Name, Type: CollectionType}, Loader: c.Name})
	}
	return d
}

// Digest identifies all that a definition puts into an entity's catalog and table.
func Digest(source *loaders.Source, e *loaders.Entity) string {
	mode, kinds := EditMode(source, e)
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %q %v %v %q %t %t %t %s %s",
		source.Name, e.Name, declare(source, e), e.Indexes, e.Tombstone, e.DeclaredOnly, e.ExactNames, e.List != nil, mode, kinds))
	reading := sha256.Sum256(fmt.Appendf(nil, "%v", ReadingOf(source, e)))
	return hex.EncodeToString(sum[:12]) + "-" + hex.EncodeToString(reading[:6])
}

// EditMode is what an SQL edit to the entity's table leads to.
func EditMode(source *loaders.Source, e *loaders.Entity) (mode string, kinds []string) {
	kinds = []string{}
	switch {
	case source.Local:
		return "local", kinds
	case e.Write == nil:
		return "read_only", kinds
	}
	if e.Write.Create != nil {
		kinds = append(kinds, "create")
	}
	if e.Write.Update != nil {
		kinds = append(kinds, "update")
	}
	if e.Write.Delete != nil {
		kinds = append(kinds, "delete")
	}
	return "write", kinds
}

// Redefine returns the slots and fields that t has once its entity's definition
// is applied at the time now.
func (t *Table) Redefine(now time.Time) ([]Slot, []Field) {
	d := declare(t.Source, t.Entity)
	slots := mergeSlots(t.Slots, d.Slots, now)
	for i := range t.Slots {
		if t.rereads(slots[i].Number) {
			slots[i].Since = &now
		}
	}
	return slots, mergeFields(t.Entity, t.AllFields(), d.Fields, slots, now)
}

// Preview returns an entity's table as applying its definition would leave it.
// It is good for counting what is stale, not for writing.
func (c *Catalog) Preview(ctx context.Context, source *loaders.Source, e *loaders.Entity, now time.Time) (*Table, error) {
	stored, err := c.TableIn(ctx, c.pool, source, e.Name)
	if errors.Is(err, ErrNotApplied) {
		stored = NewTable(source, e, nil, nil)
	} else if err != nil || stored.Current {
		return stored, err
	}
	slots, fields := stored.Redefine(now)
	t := NewTable(source, e, slots, fields)
	t.ID, t.Name = stored.ID, stored.Name
	return t, nil
}

// NewTable returns a snapshot with the given slots and fields that is not stored.
func NewTable(source *loaders.Source, e *loaders.Entity, slots []Slot, fields []Field) *Table {
	t := &Table{Source: source, Entity: e, Slots: slots}
	t.index(fields)
	return t
}

// mergeSlots lays the declared slots over the stored ones, which keep their numbers.
func mergeSlots(stored, declared []Slot, now time.Time) []Slot {
	slots := slices.Clone(stored)
	for i := range slots {
		slots[i].Active = false
	}
	for _, d := range declared {
		i := slices.IndexFunc(slots, func(s Slot) bool { return s.Name == d.Name })
		if i < 0 {
			d.Number = int16(len(slots)) //nolint:gosec // an entity has a few loaders
			slots = append(slots, d)
			continue
		}
		if slots[i].Revision != d.Revision {
			slots[i].Since = &now
		}
		slots[i].Active, slots[i].TTL, slots[i].Revision = d.Active, d.TTL, d.Revision
	}
	return slots
}

// mergeFields lays the declared fields over the stored ones, which keep their
// places and columns. A field whose value may now differ is stale from now on.
func mergeFields(e *loaders.Entity, stored []Field, declared []declaredField, slots []Slot, now time.Time) []Field {
	fields := slices.Clone(stored)
	matched := make([]bool, len(stored))
	for _, d := range declared {
		i := matchField(stored, matched, d, e.ExactNames)
		if i < 0 {
			i = len(fields)
			name := d.Name
			if d.Type != CollectionType {
				name = freeColumn(fields, d.Name, e.ExactNames)
			}
			fields = append(fields, Field{Position: int32(i), Name: d.Name, Column: name, Slot: NoSlot}) //nolint:gosec // bounded by the column limit
		} else {
			matched[i] = true
		}
		f := &fields[i]
		before := *f
		f.Path = d.From
		if d.From == "" && before.From() != d.Name && column.Name(before.From(), e.ExactNames, nil) == d.Name {
			f.Path = before.From() // the field updated_at goes on reading the key updatedAt
		}
		f.Name, f.Declared, f.KeyPart, f.Static, f.Ref, f.TTL = d.Name, true, d.KeyPart, d.Static, d.Ref, nil
		f.Slot = slots[slices.IndexFunc(slots, func(s Slot) bool { return s.Name == d.Loader })].Number
		f.Type, f.Fixed = cmp.Or(d.Type, f.Type), d.Type != ""
		if d.TTL != 0 {
			f.TTL = &d.TTL
		}
		if f.Slot != before.Slot || f.From() != before.From() || f.Type != before.Type || f.Ref != before.Ref {
			f.Since = &now
		}
	}
	for i := range stored {
		f := &fields[i]
		if matched[i] || !f.Declared {
			continue
		}
		// No longer declared. The column stays, and goes on as an inferred one if it can.
		f.Declared, f.KeyPart, f.Static, f.Ref, f.TTL = false, 0, false, "", nil
		if f.Slot != OwnSlot || strings.Contains(f.Path, ".") || e.DeclaredOnly {
			f.Slot = NoSlot
		}
	}
	return fields
}

// matchField finds the stored field that a declaration is about: the one with
// its name, else an undeclared one with the column that its name asks for.
func matchField(stored []Field, matched []bool, d declaredField, exact bool) int {
	wanted := column.Name(d.Name, exact, nil)
	for _, same := range []func(Field) bool{
		func(f Field) bool { return f.Declared && f.Name == d.Name },
		func(f Field) bool { return !f.Declared && f.Name == d.Name },
		func(f Field) bool { return !f.Declared && f.Column == wanted },
	} {
		for i, f := range stored {
			if !matched[i] && (f.Type == CollectionType) == (d.Type == CollectionType) && same(f) {
				return i
			}
		}
	}
	return -1
}

func freeColumn(fields []Field, name string, exact bool) string {
	return column.Name(name, exact, func(c string) bool {
		return slices.ContainsFunc(fields, func(f Field) bool { return f.Column == c && f.Type != CollectionType })
	})
}
