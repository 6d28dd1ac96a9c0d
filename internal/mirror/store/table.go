package store

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/loaders"
)

// The columns that every table has beside its fields.
const (
	DeletedAt        = "_deleted_at"
	DeletedLocallyAt = "_deleted_locally_at"
	Rescued          = "_rescued"
)

// The two loaders that supply an entity's own fields.
const (
	ListLoader = "list"
	GetLoader  = "get"
)

const (
	ownSlot  = 0
	getSlot  = 1
	noSlot   = -1
	collType = loaders.Type("collection")
)

// Table is a snapshot of the catalog for one entity. It never changes; Store.Table
// returns a new one when the catalog has.
type Table struct {
	ID      int32
	Version int32
	Source  *loaders.Source
	Entity  *loaders.Entity
	// Name is the table's name in the source's schema.
	Name string
	// Definition is the digest of the definition that was last applied, at
	// AppliedAt. Current says whether that is this process's.
	Definition string
	AppliedAt  time.Time
	Current    bool

	// Columns holds the fields that have a column, then the three of every table.
	Columns []Field
	// Key holds the places in Columns of the id's parts.
	Key   []int
	Slots []Slot

	collections []Field
	byColumn    map[string]int
	byKey       map[string][]route
}

// Field is a row of freshet.fields.
type Field struct {
	Position int32
	Name     string
	Column   string
	Path     string
	Type     loaders.Type
	Fixed    bool
	Declared bool
	KeyPart  int16
	Slot     int16
	TTL      *time.Duration
	Static   bool
	Ref      string
	Since    *time.Time
}

// Slot is a row of freshet.loaders: the place where refs keep a loader's sync time.
type Slot struct {
	Number   int16
	Name     string
	Active   bool
	Revision string
	TTL      time.Duration
	Since    *time.Time
	Members  string
}

// route leads from a top-level key of a record to a column.
type route struct {
	column int
	below  string // dotted path under the key's value; empty for the value itself
}

// ErrNotApplied is wrapped by Table's error for an entity that has no table yet.
var ErrNotApplied = errors.New("has no table yet; run freshet sync")

// Table returns the current snapshot of an entity's catalog.
func (s *Store) Table(ctx context.Context, source, entity string) (*Table, error) {
	src, err := s.Source(ctx, source)
	if err != nil {
		return nil, err
	}
	return s.TableIn(ctx, s.pool, src, entity)
}

// TableIn is Table for a caller that holds a connection.
func (s *Store) TableIn(ctx context.Context, q db.Querier, source *loaders.Source, entity string) (*Table, error) {
	def := source.Entity(entity)
	if def == nil {
		unknown := &UnknownError{Kind: "entity", Name: entity}
		for _, e := range source.Entities {
			unknown.Known = append(unknown.Known, e.Name)
		}
		return nil, unknown
	}
	name := [2]string{source.Name, entity}
	s.mu.Lock()
	cached := s.tables[name]
	s.mu.Unlock()
	if cached != nil && cached.Entity == def {
		var version int32
		err := q.QueryRow(ctx, `SELECT version FROM freshet.entities WHERE id = $1`, cached.ID).Scan(&version)
		if err == nil && version == cached.Version {
			return cached, nil
		}
	}
	t, err := readTable(ctx, q, source, def)
	if err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.tables[name] = t
	return t, nil
}

// readTable reads the version first, so that a snapshot torn by a concurrent
// change carries the older version and is replaced at its next use.
func readTable(ctx context.Context, q db.Querier, source *loaders.Source, def *loaders.Entity) (*Table, error) {
	t := &Table{Source: source, Entity: def}
	var fields []Field
	const entity = `(SELECT id FROM freshet.entities WHERE source = $1 AND name = $2)`
	batch := &pgx.Batch{}
	batch.Queue(`
		SELECT id, version, table_name, definition, applied_at
		FROM freshet.entities WHERE source = $1 AND name = $2`, source.Name, def.Name,
	).Query(func(rows pgx.Rows) error {
		_, err := pgx.ForEachRow(rows, []any{&t.ID, &t.Version, &t.Name, &t.Definition, &t.AppliedAt}, func() error { return nil })
		return err
	})
	batch.Queue(`
		SELECT slot, name, active, revision, ttl, since, coalesce(members_table, '')
		FROM freshet.loaders WHERE entity_id = `+entity+` ORDER BY slot`, source.Name, def.Name,
	).Query(func(rows pgx.Rows) (err error) {
		t.Slots, err = pgx.CollectRows(rows, pgx.RowToStructByPos[Slot])
		return err
	})
	batch.Queue(`
		SELECT position, name, column_name, path, type, fixed_type, declared, key_part,
		       coalesce(slot, -1), ttl, static, coalesce(ref_entity, ''), since
		FROM freshet.fields WHERE entity_id = `+entity+` ORDER BY position`, source.Name, def.Name,
	).Query(func(rows pgx.Rows) (err error) {
		fields, err = pgx.CollectRows(rows, pgx.RowToStructByPos[Field])
		return err
	})
	if err := q.SendBatch(ctx, batch).Close(); err != nil {
		return nil, fmt.Errorf("read the catalog of %s: %w", t, err)
	}
	if t.ID == 0 {
		return nil, fmt.Errorf("%s %w", t, ErrNotApplied)
	}
	t.Current = t.Definition == Digest(source, def)
	t.index(fields)
	return t, nil
}

func (t *Table) index(fields []Field) {
	t.byColumn, t.byKey = map[string]int{}, map[string][]route{}
	for _, f := range fields {
		if f.Type == collType {
			t.collections = append(t.collections, f)
			continue
		}
		i := len(t.Columns)
		t.Columns = append(t.Columns, f)
		if f.KeyPart > 0 {
			t.Key = append(t.Key, i)
		}
		if f.Slot == noSlot {
			continue
		}
		t.byKey[f.path()] = append(t.byKey[f.path()], route{column: i})
		if key, below, nested := strings.Cut(f.Path, "."); nested {
			t.byKey[key] = append(t.byKey[key], route{i, below})
		}
	}
	slices.SortFunc(t.Key, func(a, b int) int { return int(t.Columns[a].KeyPart - t.Columns[b].KeyPart) })
	t.Columns = append(t.Columns,
		Field{Name: DeletedAt, Column: DeletedAt, Type: loaders.Timestamp, Fixed: true, Slot: noSlot},
		Field{Name: DeletedLocallyAt, Column: DeletedLocallyAt, Type: loaders.Timestamp, Fixed: true, Slot: noSlot},
		Field{Name: Rescued, Column: Rescued, Type: loaders.JSON, Fixed: true, Slot: noSlot})
	for i, c := range t.Columns {
		t.byColumn[c.Column] = i
	}
}

func (f *Field) path() string {
	if f.Path != "" {
		return f.Path
	}
	return f.Name
}

// String returns source.entity.
func (t *Table) String() string { return t.Source.Name + "." + t.Entity.Name }

// SQL returns the table's quoted name.
func (t *Table) SQL() string { return db.Quote(t.Source.Name, t.Name) }

// RefsSQL returns the name of the entity's partition of freshet.refs.
func (t *Table) RefsSQL() string { return refsTable(t.ID) }

func refsTable(entity int32) string { return fmt.Sprintf("freshet.refs_%d", entity) }

// Fields returns the columns that hold fields.
func (t *Table) Fields() []Field { return t.Columns[:t.deletedAt()] }

func (t *Table) deletedAt() int { return len(t.Columns) - 3 }
func (t *Table) rescued() int   { return len(t.Columns) - 1 }

// Column returns the place in Columns of the column with that name, else of the
// field with that name, else -1.
func (t *Table) Column(name string) int {
	if i, ok := t.byColumn[name]; ok {
		return i
	}
	return slices.IndexFunc(t.Columns, func(f Field) bool { return f.Name == name })
}

// synced returns the fields and collections that a loader supplies and that
// have one of the names, or all of them.
func (t *Table) synced(names ...string) ([]Field, error) {
	all := slices.DeleteFunc(slices.Concat(t.Fields(), t.collections), func(f Field) bool {
		return f.Slot == noSlot || !t.Slots[f.Slot].Active
	})
	if len(names) == 0 {
		return all, nil
	}
	var found []Field
	for _, name := range names {
		before := len(found)
		for _, f := range all {
			if f.Column == name || f.Name == name {
				found = append(found, f)
			}
		}
		if len(found) == before {
			return nil, unknownField(name, all)
		}
	}
	return found, nil
}

func unknownField(name string, known []Field) error {
	unknown := &UnknownError{Kind: "field", Name: name}
	for _, f := range known {
		unknown.Known = append(unknown.Known, f.Column)
	}
	return unknown
}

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
		fields, err := t.synced(name)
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
func (t *Table) LoaderOf(slot int16) string { return t.Slots[max(slot, getSlot)].Name }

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

// slotNumbers returns the slots that a load by the named loader stamps.
func (t *Table) slotNumbers(loader string) []int16 {
	if loader == GetLoader {
		return []int16{ownSlot, getSlot}
	}
	slot, _ := t.Slot(loader)
	return []int16{slot.Number}
}

// timeSQL returns the expression for a slot's sync time in a refs row.
func timeSQL(slot int16) string {
	if slot == ownSlot {
		return "listed_at"
	}
	return fmt.Sprintf("synced[%d]", slot)
}
