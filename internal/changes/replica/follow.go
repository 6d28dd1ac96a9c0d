package replica

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"reflect"
	"slices"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"
	"github.com/tinylib/msgp/msgp"

	"github.com/freshet-sync/freshet/internal/changes/replica/layout"
	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/storage"
	"github.com/freshet-sync/freshet/loaders"
)

const maxSchema = 16 << 20

// follows reports whether a source takes its tables from the other sites.
func follows(source config.Source) bool {
	return source.Replicate != nil && source.Local && len(source.Entities) == 0
}

// Define returns a source's definition for the store. That of a follower with
// no entities has a Discovery whose description only an exchange supplies, so it
// has no Fetch.
func Define(source config.Source) *loaders.Source {
	defined := source.Source
	if follows(source) {
		defined.Discovery = &loaders.Discovery{Define: func(description json.RawMessage) ([]loaders.Entity, error) {
			var entities []entitySchema
			err := json.Unmarshal(description, &entities)
			return defineEntities(entities), err
		}}
	}
	return &defined
}

// pullSchemas stores the schemas that have changed.
func (x *exchange) pullSchemas(ctx context.Context) error {
	var unreadable layout.FileErrors
	x.schemaStored = false
	err := x.view().List(ctx, layout.Schemas, func(files []storage.File, marks map[string]string) error {
		for _, file := range files {
			name, _ := layout.Name(file.Path)
			author := authorID(name)
			if marks[file.Path] == file.Version {
				x.schemaStored = x.schemaStored || author == x.author
				continue
			}
			if author == x.author && !x.follower {
				continue // pushSchema puts it right
			}
			s, err := readSchema(ctx, x.files, file.Path)
			if err == nil {
				err = x.saveSchema(ctx, author, s, file)
			}
			if err := unreadable.Note(err); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	return unreadable.Err()
}

func readSchema(ctx context.Context, files storage.Storage, path string) (s schemaFile, err error) {
	content, _, err := layout.Open(ctx, files, path, maxSchema)
	if err != nil {
		return s, err
	}
	defer content.Close()
	var text bytes.Buffer
	packed, err := io.ReadAll(content)
	if err == nil {
		_, err = msgp.UnmarshalAsJSON(&text, packed)
	}
	if err == nil {
		err = json.Unmarshal(text.Bytes(), &s)
	}
	if err == nil {
		err = s.check()
	}
	if err != nil {
		return s, &layout.FileError{Path: path, Err: fmt.Errorf("the file is truncated or is no usable schema: %w", err)}
	}
	return s, nil
}

func (x *exchange) saveSchema(ctx context.Context, author uuid.UUID, s schemaFile, file storage.File) error {
	_, err := x.pool.Exec(ctx, `
		INSERT INTO freshet.replica_schemas VALUES ($1, $2, $3)
		ON CONFLICT (source, author) DO UPDATE SET schema = excluded.schema`, x.name, author, s)
	if err != nil {
		return err
	}
	return marks{x.pool, x.name}.Set(ctx, map[string]string{file.Path: file.Version})
}

// useSchemas learns who owns the API and, at a follower, sets up the tables.
func (x *exchange) useSchemas(ctx context.Context) error {
	x.owners = map[uuid.UUID]bool{x.author: true, relayed: true}
	var entities []entitySchema
	var author uuid.UUID
	var text []byte
	rows, _ := x.pool.Query(ctx, `
		SELECT author, schema FROM freshet.replica_schemas WHERE source = $1
		ORDER BY (schema ->> 'owner')::boolean, (schema ->> 'written')::uuid`, x.name)
	_, err := pgx.ForEachRow(rows, []any{&author, &text}, func() error {
		var s schemaFile
		err := json.Unmarshal(text, &s)
		x.owners[author], entities = x.owners[author] || s.Owner, overlay(entities, s.Entities)
		return err
	})
	if err != nil || !x.follower {
		return err
	}
	if len(entities) == 0 {
		x.result.Warnings = x.result.Warnings.With("no site has published tables in the storage; check replicate.url, and run an exchange at the publisher")
		return nil
	}
	return x.follow(ctx, entities)
}

func (x *exchange) follow(ctx context.Context, entities []entitySchema) (err error) {
	// New tables are made in two steps, as the publisher's were, so that their
	// columns have the same order and SELECT * means the same at every site.
	first, fresh := slices.Clone(entities), false
	for i, e := range entities {
		if x.source.Entity(e.Name) == nil {
			first[i], fresh = e.asFirstMade(), true
		}
	}
	if fresh {
		_ = x.define(ctx, first) // the second step meets the same error
	}
	// Changes to a table or column that cannot be made are kept; the others go on.
	x.note(x.define(ctx, entities))
	x.collections, x.columnNames = map[[2]string]collectionSchema{}, map[[2]string]string{}
	for _, e := range entities {
		for _, c := range e.Columns {
			if c.Field != "" {
				x.columnNames[[2]string{e.Name, c.Field}] = c.Name
			}
		}
		for _, c := range e.Collections {
			if err := x.createMembers(ctx, c); err != nil {
				x.note(fmt.Errorf("set up the table %q: %w", c.Table, err))
			} else {
				x.collections[[2]string{e.Name, c.Name}] = c
			}
		}
	}
	x.source, err = x.catalog.Source(ctx, x.name)
	return err
}

func (x *exchange) define(ctx context.Context, entities []entitySchema) error {
	description, err := json.Marshal(entities)
	if err != nil {
		return err
	}
	var same bool
	err = x.pool.QueryRow(ctx, `SELECT EXISTS (SELECT FROM freshet.descriptions WHERE source = $1 AND description::text = $2)`,
		x.name, string(description)).Scan(&same)
	if err == nil && !same {
		err = x.catalog.Describe(ctx, x.name, description)
	}
	if err != nil {
		return fmt.Errorf("take over the published tables: %w", err)
	}
	warnings, err := x.schema.Apply(ctx, x.name)
	x.result.Warnings = x.result.Warnings.With(warnings...)
	return err
}

// pushSchema publishes the tables that this site defines, if they have changed.
func (x *exchange) pushSchema(ctx context.Context) error {
	if x.follower {
		return nil
	}
	entities, err := x.describe(ctx)
	if err != nil || len(entities) == 0 {
		return err
	}
	var last schemaFile
	err = x.pool.QueryRow(ctx, `SELECT schema FROM freshet.replica_schemas WHERE source = $1 AND author = $2`, x.name, x.author).Scan(&last)
	if err != nil && !errors.Is(err, pgx.ErrNoRows) {
		return err
	}
	s := schemaFile{Version: schemaVersion, Owner: !x.source.Local, Written: last.Written, Entities: entities}
	if x.schemaStored && reflect.DeepEqual(plain(s), plain(last)) {
		return nil
	}
	if err := x.collectRetyped(ctx, entities); err != nil {
		return fmt.Errorf("collect the columns whose type has changed: %w", err)
	}
	next, err := mint(ctx, x.pool)
	if err != nil {
		return err
	}
	s.Written = next()
	file, err := layout.Put(ctx, x.files, layout.Path(layout.Schemas, x.author.String()), func(w io.Writer) error {
		packed, err := msgp.AppendIntf(nil, plain(s))
		if err == nil {
			_, err = w.Write(packed)
		}
		return err
	})
	if err != nil {
		return err
	}
	return errors.Join(x.saveSchema(ctx, x.author, s, file), x.trustKey(ctx))
}

// plain returns what is published of s as maps, slices and scalars.
func plain(s schemaFile) (value any) {
	text, _ := json.Marshal(s) //nolint:errchkjson // it holds nothing that can fail
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber() // so that integers are packed as such
	_ = decoder.Decode(&value)
	return value
}

func (x *exchange) describe(ctx context.Context) ([]entitySchema, error) {
	entities, err := readCatalog(ctx, x.pool, x.name)
	if err != nil {
		return nil, err
	}
	collections, err := readCollections(ctx, x.pool, x.name)
	if err != nil {
		return nil, err
	}
	for i := range entities {
		e := &entities[i]
		for _, c := range collections {
			if c.entity == e.id {
				e.Collections = append(e.Collections, c.collectionSchema)
			}
		}
		definition := x.source.Entity(e.Name)
		if definition == nil || len(definition.Indexes) == 0 {
			continue
		}
		t, err := x.catalog.TableIn(ctx, x.pool, x.source, e.Name)
		if err != nil {
			return nil, err
		}
		for _, index := range definition.Indexes {
			if at := t.Column(index.Field); at >= 0 && at < len(t.Fields()) {
				e.Indexes = append(e.Indexes, t.Columns[at].Column)
			}
		}
	}
	return entities, nil
}
