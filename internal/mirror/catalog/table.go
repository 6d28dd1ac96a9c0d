package catalog

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mistake"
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

// The slots that every entity has. Those of named loaders and collections follow.
const (
	// OwnSlot is that of the entity's own fields, whether the list, get or a collection supplies them.
	OwnSlot = 0
	// GetSlot is that of the inferred fields which get supplies and the list does not.
	GetSlot = 1
	// NoSlot is for a field that no loader supplies any longer.
	NoSlot = -1
)

// CollectionType is the type of a collection's entry among the fields. It has no column.
const CollectionType = loaders.Type("collection")

// Table is a snapshot of the catalog for one entity. It never changes; Catalog.Table
// returns a new one when the catalog has.
type Table struct {
	ID      int32
	Version int32
	// Generation rises whenever what was known of the entity's tables stops holding.
	Generation int32
	// Frozen says that the table cannot be altered for now, so that values which need that go to Rescued.
	Frozen bool
	Source *loaders.Source
	Entity *loaders.Entity
	// Name is the table's name in the source's schema.
	Name string
	// Definition is the digest of the definition that was last applied, at
	// AppliedAt. Current says whether that is this process's.
	Definition string
	AppliedAt  time.Time
	Current    bool
	// Reading is that of the definition last applied; nil if that did not say.
	Reading *Reading

	// Columns holds the fields that have a column, then the three of every table.
	Columns []Field
	// Key holds the places in Columns of the id's parts.
	Key   []int
	Slots []Slot
	// CollectionFields holds the entries of the collections.
	CollectionFields []Field

	byColumn map[string]int
	byKey    map[string][]Route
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
	// InList and InGet say which of the two have been seen to supply it, where that matters; see QueueSeen.
	InList, InGet bool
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

// Route leads from a top-level key of a record to a column.
type Route struct {
	Column int
	Below  string // dotted path under the key's value; empty for the value itself
}

func (t *Table) index(fields []Field) {
	t.byColumn, t.byKey = map[string]int{}, map[string][]Route{}
	for _, f := range fields {
		if f.Type == CollectionType {
			t.CollectionFields = append(t.CollectionFields, f)
			continue
		}
		i := len(t.Columns)
		t.Columns = append(t.Columns, f)
		if f.KeyPart > 0 {
			t.Key = append(t.Key, i)
		}
		if f.Slot == NoSlot {
			continue
		}
		t.byKey[f.From()] = append(t.byKey[f.From()], Route{Column: i})
		if key, below, nested := strings.Cut(f.Path, "."); nested {
			t.byKey[key] = append(t.byKey[key], Route{i, below})
		}
	}
	slices.SortFunc(t.Key, func(a, b int) int { return int(t.Columns[a].KeyPart - t.Columns[b].KeyPart) })
	t.Columns = append(t.Columns,
		Field{Name: DeletedAt, Column: DeletedAt, Type: loaders.Timestamp, Fixed: true, Slot: NoSlot},
		Field{Name: DeletedLocallyAt, Column: DeletedLocallyAt, Type: loaders.Timestamp, Fixed: true, Slot: NoSlot},
		Field{Name: Rescued, Column: Rescued, Type: loaders.JSON, Fixed: true, Slot: NoSlot})
	for i, c := range t.Columns {
		t.byColumn[c.Column] = i
	}
}

// From returns the key or dotted path at which a record holds the field.
func (f *Field) From() string {
	if f.Path != "" {
		return f.Path
	}
	return f.Name
}

// Own reports whether the list or get supplies the field, as opposed to a named loader.
func (f *Field) Own() bool { return f.Slot == OwnSlot || f.Slot == GetSlot }

// GetOnly reports whether get supplies the field and the list does not.
func (f *Field) GetOnly() bool { return f.Slot == GetSlot }

// SQL returns the quoted name of the field's column.
func (f Field) SQL() string { return db.Quote(f.Column) }

// String returns source.entity.
func (t *Table) String() string { return t.Source.Name + "." + t.Entity.Name }

// SQL returns the table's quoted name.
func (t *Table) SQL() string { return db.Quote(t.Source.Name, t.Name) }

// Fields returns the columns that hold fields.
func (t *Table) Fields() []Field { return t.Columns[:t.DeletedAtIndex()] }

// AllFields returns the rows of freshet.fields, by position.
func (t *Table) AllFields() []Field {
	fields := slices.Concat(t.Fields(), t.CollectionFields)
	slices.SortFunc(fields, func(a, b Field) int { return cmp.Compare(a.Position, b.Position) })
	return fields
}

// DeletedAtIndex returns the place of DeletedAt in Columns.
func (t *Table) DeletedAtIndex() int { return len(t.Columns) - 3 }

// RescuedIndex returns the place of Rescued in Columns.
func (t *Table) RescuedIndex() int { return len(t.Columns) - 1 }

// Column returns the place in Columns of the column with that name, else of the
// field with that name, else -1.
func (t *Table) Column(name string) int {
	if i, ok := t.ColumnNamed(name); ok {
		return i
	}
	return slices.IndexFunc(t.Columns, func(f Field) bool { return f.Name == name })
}

// ColumnNamed returns the place in Columns of the column with exactly that name.
func (t *Table) ColumnNamed(name string) (i int, ok bool) {
	i, ok = t.byColumn[name]
	return i, ok
}

// Routes returns where the value of a record's top-level key goes.
func (t *Table) Routes(key string) []Route { return t.byKey[key] }

// Supplied returns the fields and collections that a loader supplies and that
// have one of the names, or all of them.
func (t *Table) Supplied(names ...string) ([]Field, error) {
	all := slices.DeleteFunc(slices.Concat(t.Fields(), t.CollectionFields), func(f Field) bool {
		return f.Slot == NoSlot || !t.Slots[f.Slot].Active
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
			return nil, UnknownField(name, all)
		}
	}
	return found, nil
}

// UnknownField returns the error for a name that none of the known fields has.
func UnknownField(name string, known []Field) error {
	unknown := &mistake.UnknownError{Kind: "field", Name: name}
	for _, f := range known {
		unknown.Known = append(unknown.Known, f.Column)
	}
	return unknown
}
