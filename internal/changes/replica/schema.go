package replica

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/loaders"
)

const schemaVersion = 1

// schemaFile is what a site that defines entities publishes about their tables.
// Changes carry no types, so this is what followers make their tables from.
type schemaFile struct {
	// Version rises only for a change that an older site must not pass over.
	Version int `json:"v"`
	// Owner is set by the site that calls the source's API.
	Owner bool `json:"owner"`
	// Written is an id from the site's clock. The later schema wins a conflict.
	Written  uuid.UUID      `json:"written"`
	Entities []entitySchema `json:"entities"`
}

type entitySchema struct {
	Name        string             `json:"name"`
	Table       string             `json:"table"`
	Key         []string           `json:"key"`
	Columns     []columnSchema     `json:"columns"`
	Indexes     []string           `json:"indexes,omitempty"`
	Collections []collectionSchema `json:"collections,omitempty"`
	// Leading is how many of the columns stand before _deleted_at in the table.
	Leading int `json:"leading"`

	id int32 // in this database's catalog
}

type columnSchema struct {
	Name string `json:"name"`
	// Field is the field's name, if it is not the column's.
	Field string `json:"field,omitempty"`
	// Type is empty until a value has shown it.
	Type loaders.Type `json:"type"`

	place int // of its stamp in this database
}

type collectionSchema struct {
	Name   string       `json:"name"`
	Table  string       `json:"table"`
	Parent loaders.Type `json:"parent_id"`
	Child  loaders.Type `json:"child_id"`
}

// readCatalog describes a source's tables as they are in this database.
func readCatalog(ctx context.Context, q db.Querier, source string) ([]entitySchema, error) {
	var entities []entitySchema
	var e entitySchema
	var f catalog.Field
	rows, _ := q.Query(ctx, `
		WITH e AS MATERIALIZED (
			SELECT id, name, table_name,
			       ARRAY(SELECT column_name FROM freshet.fields WHERE entity_id = id AND key_part > 0 ORDER BY key_part) AS key,
			       (SELECT attnum - 1 FROM pg_attribute
			        WHERE attrelid = to_regclass(format('%I.%I', source, table_name)) AND attname = '_deleted_at') AS before_own
			FROM freshet.entities WHERE source = $1
		)
		SELECT e.id, e.name, e.table_name, f.position, f.column_name, CASE WHEN f.name = f.column_name THEN '' ELSE f.name END,
		       f.type, e.key, coalesce(e.before_own, 0)
		FROM e JOIN freshet.fields f ON f.entity_id = e.id AND f.type <> 'collection'
		ORDER BY e.id, f.position`, source)
	_, err := pgx.ForEachRow(rows, []any{&e.id, &e.Name, &e.Table, &f.Position, &f.Column, &f.Name, &f.Type, &e.Key, &e.Leading}, func() error {
		if len(entities) == 0 || entities[len(entities)-1].id != e.id {
			entities = append(entities, e)
		}
		last := &entities[len(entities)-1]
		last.Columns = append(last.Columns, columnSchema{f.Column, f.Name, f.Type, placeOf(&f)})
		return nil
	})
	return entities, err
}

// replicated returns the columns that changes carry: all but the key.
func (e *entitySchema) replicated() []columnSchema {
	columns := slices.DeleteFunc(slices.Clone(e.Columns), func(c columnSchema) bool { return slices.Contains(e.Key, c.Name) })
	for place, t := range []loaders.Type{loaders.Timestamp, loaders.Timestamp, loaders.JSON} {
		columns = append(columns, columnSchema{Name: ownColumns[place], Type: t, place: place})
	}
	return columns
}

// replicatedColumns is entitySchema.replicated for a table.
func replicatedColumns(t *catalog.Table) []columnSchema {
	var columns []columnSchema
	for i := range t.Columns {
		if f := &t.Columns[i]; f.KeyPart == 0 {
			columns = append(columns, columnSchema{Name: f.Column, Type: f.Type, place: placeOf(f)})
		}
	}
	return columns
}

// check refuses a schema from storage whose names or types no table can have.
func (s *schemaFile) check() error {
	const mostEntities, mostColumns = 5000, 1597
	if s.Version > schemaVersion {
		return fmt.Errorf("it has version %d, and this Freshet reads up to %d; upgrade it", s.Version, schemaVersion)
	}
	if len(s.Entities) > mostEntities {
		return fmt.Errorf("it has over %d entities", mostEntities)
	}
	for _, e := range s.Entities {
		if len(e.Key) == 0 || len(e.Columns) > mostColumns {
			return fmt.Errorf("the entity %.80q needs a key and at most %d columns", e.Name, mostColumns)
		}
		if err := e.check(); err != nil {
			return fmt.Errorf("the entity %.80q: %w", e.Name, err)
		}
	}
	follower := loaders.Source{Name: "follower", Local: true, Entities: defineEntities(s.Entities)}
	return follower.Validate()
}

func (e *entitySchema) check() error {
	names := []string{e.Table}
	for _, c := range e.Columns {
		names = append(names, c.Name)
	}
	for _, name := range slices.Concat(e.Key, e.Indexes) {
		if !slices.Contains(names[1:], name) {
			return fmt.Errorf("it has no column %.80q", name)
		}
	}
	for _, c := range e.Collections {
		if names = append(names, c.Table); c.Name != db.Text(c.Name) {
			return errors.New("a collection's name is not text")
		}
	}
	for _, name := range names {
		if column.Name(name, true, nil) != name {
			return fmt.Errorf("%.80q cannot name a table or column", name)
		}
	}
	return nil
}

// overlay adds what later has to entities. Nothing is removed, as at the site
// that published it, and later decides where the two differ.
func overlay(entities, later []entitySchema) []entitySchema {
	for _, e := range later {
		i := slices.IndexFunc(entities, func(known entitySchema) bool { return known.Name == e.Name })
		if i < 0 {
			entities = append(entities, e)
			continue
		}
		columns := entities[i].Columns
		for _, c := range e.Columns {
			if at := slices.IndexFunc(columns, func(known columnSchema) bool { return known.Name == c.Name }); at < 0 {
				columns = append(columns, c)
			} else if c.Type != "" {
				columns[at] = c
			}
		}
		entities[i], entities[i].Columns = e, columns
	}
	return entities
}

// asFirstMade returns the entity with only its leading columns, if they hold the key.
func (e entitySchema) asFirstMade() entitySchema {
	first := e
	first.Columns, first.Indexes = e.Columns[:min(max(e.Leading, 0), len(e.Columns))], nil
	if first.check() != nil {
		return e
	}
	return first
}

// defineEntities returns the definitions from which the store makes the same tables.
func defineEntities(entities []entitySchema) []loaders.Entity {
	defined := make([]loaders.Entity, len(entities))
	for i, e := range entities {
		// If the table's name differs the publisher's names are snake_case, which leaves them as they are.
		defined[i] = loaders.Entity{Name: e.Name, Key: e.Key, ExactNames: e.Table == e.Name, DeclaredOnly: true}
		for _, c := range e.Columns {
			defined[i].Fields = append(defined[i].Fields, loaders.Field{Name: c.Name, Type: c.Type})
		}
		for _, name := range e.Indexes {
			// Not unique: changes arrive one record at a time.
			defined[i].Indexes = append(defined[i].Indexes, loaders.Index{Field: name})
		}
	}
	return defined
}
