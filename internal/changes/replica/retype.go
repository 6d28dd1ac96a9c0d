package replica

import (
	"context"
	"errors"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/changes/replica/record"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/usertable"
	"github.com/freshet-sync/freshet/loaders"
)

// collectRetyped makes outgoing the columns whose type differs from the one that
// was last published. Casting a column logs no change, and a new follower would
// read the old changes as the new type: a true, which travels as 1, as the text
// "1". Only the site that owns the API does this, because the new ids override
// edits that it has not seen.
func (x *exchange) collectRetyped(ctx context.Context, entities []entitySchema) error {
	if x.source.Local {
		return nil
	}
	var published schemaFile
	err := x.pool.QueryRow(ctx, `
		SELECT schema FROM freshet.replica_schemas WHERE source = $1 AND (schema ->> 'owner')::boolean
		ORDER BY author = $2 DESC, (schema ->> 'written')::uuid DESC LIMIT 1`, x.name, x.author).Scan(&published)
	if errors.Is(err, pgx.ErrNoRows) {
		return nil
	} else if err != nil {
		return err
	}
	for _, e := range entities {
		i := slices.IndexFunc(published.Entities, func(old entitySchema) bool { return old.Name == e.Name })
		if i < 0 || x.source.Entity(e.Name) == nil {
			continue
		}
		columns := retyped(published.Entities[i].Columns, e.replicated())
		if len(columns) == 0 {
			continue
		}
		t, err := x.catalog.TableIn(ctx, x.pool, x.source, e.Name)
		if err != nil {
			return err
		}
		// What could not be cast has moved to _rescued.
		columns = append(columns, columnSchema{Name: catalog.Rescued, Type: loaders.JSON, place: slices.Index(ownColumns, catalog.Rescued)})
		err = x.eachPage(ctx, t, false, func(tx pgx.Tx, ids []string, out *outgoing) error {
			return x.reissue(ctx, tx, t, ids, columns, out)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func retyped(before, now []columnSchema) []columnSchema {
	types := map[string]loaders.Type{}
	for _, c := range before {
		types[c.Name] = c.Type
	}
	return slices.DeleteFunc(now, func(c columnSchema) bool {
		old := types[c.Name]
		return old == "" || old == c.Type || old == loaders.Integer && c.Type == loaders.Number
	})
}

// reissue publishes columns under new ids. It locks the rows first, so that no
// write with a lesser id is still to commit.
func (x *exchange) reissue(ctx context.Context, tx pgx.Tx, t *catalog.Table, ids []string, columns []columnSchema, out *outgoing) error {
	if err := t.Pin(ctx, tx); err != nil {
		return err
	}
	rows, err := usertable.Read(ctx, tx, t, ids, usertable.WriterLock)
	if err != nil {
		return err
	}
	set, err := readStamps(ctx, tx, t.ID, "", ids)
	if err != nil {
		return err
	}
	next, err := mint(ctx, tx)
	if err != nil {
		return err
	}
	for recordID, row := range rows {
		id := next()
		change := record.Change{ID: id.String(), Author: x.author.String(), Entity: t.Entity.Name, RecordID: recordID}
		for _, c := range columns {
			set.byID[recordID].raise(c.place, id)
			change.Fields = append(change.Fields, fieldOf(c.Name, c.Type, row))
		}
		out.add(change)
	}
	return set.save(ctx, tx)
}
