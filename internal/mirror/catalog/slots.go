package catalog

import (
	"cmp"
	"slices"
	"time"

	"github.com/freshet-sync/freshet/loaders"
)

// LoadersOf returns the loaders that supply the named fields, each with its
// share of them. A loader's own name stands for all its fields, and no name for
// every loader. The entity's own fields go under GetLoader, even if it has none.
func (t *Table) LoadersOf(names []string) (map[string][]string, error) {
	byLoader := map[string][]string{}
	var whole []string
	for _, slot := range t.Slots {
		if slot.Active && (len(names) == 0 || slices.Contains(names, slot.Name)) {
			whole = append(whole, t.LoaderOf(slot.Number))
		}
	}
	for _, name := range names {
		if slices.ContainsFunc(t.Slots, func(s Slot) bool { return s.Active && s.Name == name }) {
			continue
		}
		fields, err := t.Supplied(name)
		if err != nil {
			return nil, err
		}
		for _, f := range fields {
			byLoader[t.LoaderOf(f.Slot)] = append(byLoader[t.LoaderOf(f.Slot)], f.Column)
		}
	}
	for _, name := range whole {
		byLoader[name] = nil
	}
	return byLoader, nil
}

// LoaderOf names the loader that refreshes a slot for single refs.
func (t *Table) LoaderOf(slot int16) string { return t.Slots[max(slot, GetSlot)].Name }

// Slot returns the slot in which the named loader's sync time is kept. The
// list and get share one.
func (t *Table) Slot(loader string) (Slot, bool) {
	if loader == GetLoader {
		loader = ListLoader
	}
	i := slices.IndexFunc(t.Slots, func(s Slot) bool { return s.Name == loader && s.Active })
	if i < 0 {
		return Slot{}, false
	}
	return t.Slots[i], true
}

// SlotsOf returns the slots that a load by the named loader stamps.
func (t *Table) SlotsOf(loader string) []int16 {
	if loader == GetLoader {
		return []int16{OwnSlot, GetSlot}
	}
	slot, _ := t.Slot(loader)
	return []int16{slot.Number}
}

// Loader returns the definition of get or of a named loader, or nil.
func (t *Table) Loader(name string) *loaders.Loader {
	if name == GetLoader {
		return t.Entity.Get
	}
	if i := slices.IndexFunc(t.Entity.Loaders, func(l loaders.Loader) bool { return l.Name == name }); i >= 0 {
		return &t.Entity.Loaders[i]
	}
	return nil
}

// Collection returns the definition of a collection, or nil.
func (t *Table) Collection(name string) *loaders.Collection {
	if i := slices.IndexFunc(t.Entity.Collections, func(c loaders.Collection) bool { return c.Name == name }); i >= 0 {
		return &t.Entity.Collections[i]
	}
	return nil
}

// Defines reports whether this process can call the named loader.
func (t *Table) Defines(loader string) bool {
	_, active := t.Slot(loader)
	return active && (loader == ListLoader && t.Entity.List != nil || t.Loader(loader) != nil || t.Collection(loader) != nil)
}

// BatchSize returns the most refs that one call of the named loader takes.
func (t *Table) BatchSize(loader string) int {
	if l := t.Loader(loader); l != nil {
		return max(l.BatchSize, 1)
	}
	return 1
}

// TTL returns the shortest TTL among a loader's fields, or those of them in
// columns; ok is false if they are all static.
func (t *Table) TTL(loader string, columns []string) (ttl time.Duration, ok bool) {
	slot, _ := t.Slot(loader)
	for _, f := range slices.Concat(t.Fields(), t.CollectionFields) {
		if f.Slot != slot.Number || f.Static || len(columns) > 0 && !slices.Contains(columns, f.Column) {
			continue
		}
		if own := t.FieldTTL(f); !ok || own < ttl {
			ttl, ok = own, true
		}
	}
	return ttl, ok
}

// FieldTTL returns a field's own TTL, or else its loader's.
func (t *Table) FieldTTL(f Field) time.Duration {
	if f.TTL != nil {
		return *f.TTL
	}
	return t.Slots[f.Slot].TTL
}

// Since returns the time before which a load did not supply all of a slot's fields.
func (t *Table) Since(slot int16) time.Time {
	since := *cmp.Or(t.Slots[slot].Since, &time.Time{})
	for _, fields := range [][]Field{t.Fields(), t.CollectionFields} {
		for _, f := range fields {
			if f.Slot == slot && f.Since != nil && f.Since.After(since) {
				since = *f.Since
			}
		}
	}
	return since
}
