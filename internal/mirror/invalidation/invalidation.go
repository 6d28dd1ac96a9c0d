// Package invalidation turns a request to invalidate, in a user's terms, into marks.
package invalidation

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/members"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/mistake"
	"github.com/freshet-sync/freshet/loaders"
)

// urgentIDs is the most ids of one invalidation that are loaded as urgent.
// More are left to a run, so that they do not hold up webhooks.
const urgentIDs = 1000

// Request names fields of refs. It needs one of IDs, All and Where.
type Request struct {
	Source, Entity string
	IDs            []string
	All            bool
	// Where selects the rows whose columns have all these values; "null" also matches NULL.
	Where map[string]string
	// Fields is empty for all but the static ones. It may name collections.
	Fields []string
}

// Commit stores the marks for the request's entity, whose table is t. It returns how many refs it marked, and the
// entities that now have marks to serve.
func Commit(ctx context.Context, pool *pgxpool.Pool, collections *members.Collections, t *catalog.Table, in Request) (refs int64, entities []string, err error) {
	if t.Source.Local {
		return 0, nil, &mistake.InputError{Problem: fmt.Sprintf("%s is a local source, so there is nothing to load again", t.Source.Name)}
	}
	var fields []catalog.Field
	if len(in.Fields) > 0 {
		if fields, err = t.Supplied(in.Fields...); err != nil {
			return 0, nil, err
		}
	}
	ids, err := selection(t, in)
	if err != nil {
		return 0, nil, err
	}
	bulk := len(in.IDs) == 0 || len(in.IDs) > urgentIDs
	mark := func(tx pgx.Tx) (err error) {
		if refs, err = syncmeta.Mark(ctx, tx, t, ids, fields, bulk); err != nil {
			return err
		}
		entities = []string{t.Entity.Name}
		if t.Entity.List == nil && t.Entity.Get == nil {
			parents, err := collections.MarkParents(ctx, tx, t, bulk)
			entities = append(entities, parents...)
			return err
		}
		return nil
	}
	if bulk {
		err = db.BulkTx(ctx, pool, mark)
	} else {
		err = db.Tx(ctx, pool, mark)
	}
	if err != nil {
		return 0, nil, fmt.Errorf("invalidate %s: %w", t, err)
	}
	return refs, entities, nil
}

func selection(t *catalog.Table, in Request) (syncmeta.Selection, error) {
	switch {
	case len(in.IDs) > 0 && (in.All || len(in.Where) > 0):
		return syncmeta.Selection{}, &mistake.InputError{Problem: "give ids, or select refs with all or where, but not both"}
	case len(in.IDs) > 0:
		ids := make([]string, len(in.IDs))
		for i, id := range in.IDs {
			var err error
			if ids[i], err = t.ParseID(id); err != nil {
				return syncmeta.Selection{}, err
			}
		}
		return syncmeta.IDs(ids), nil
	case len(in.Where) == 0 && !in.All:
		return syncmeta.Selection{}, &mistake.InputError{Problem: "say which refs to invalidate: ids, all or where"}
	case len(in.Where) == 0:
		return syncmeta.All(t), nil
	}
	s := syncmeta.Selection{SQL: `SELECT ` + t.IDSQL("t") + ` FROM ` + t.SQL() + ` t WHERE _deleted_at IS NULL`}
	for _, name := range slices.Sorted(maps.Keys(in.Where)) {
		i, value := t.Column(name), in.Where[name]
		if i < 0 {
			return s, catalog.UnknownField(name, t.Fields())
		}
		c := t.Columns[i]
		if value == "null" {
			s.SQL += fmt.Sprintf(` AND (t.%[1]s IS NULL OR t.%[1]s::text = 'null')`, c.SQL())
			continue
		}
		as := c.Type
		if as == "" {
			as = loaders.Text
		}
		canonical, fit := column.AppendJSON(nil, as, string(column.AppendString(nil, value)), true)
		if fit == column.Misfit || column.IsNull(canonical) {
			return s, &mistake.InputError{Problem: fmt.Sprintf("%.80q is not a value of %s, which is of type %s", value, c.Column, as)}
		}
		s.Args = append(s.Args, string(column.AppendText(nil, as, canonical)))
		s.SQL += fmt.Sprintf(` AND t.%s = $%d::text::%s`, c.SQL(), len(s.Args), column.SQLType(as))
	}
	return s, nil
}

// Demand has the loaders of the slots load a ref at once; see syncmeta.Demand.
// It returns the entities that now have marks to serve.
func Demand(ctx context.Context, pool *pgxpool.Pool, collections *members.Collections, t *catalog.Table, id string, slots []int16, bound time.Time) ([]string, error) {
	entities := []string{t.Entity.Name}
	for _, slot := range slots {
		var err error
		if slot == catalog.OwnSlot && t.Entity.List == nil && t.Entity.Get == nil {
			_, entities, err = Commit(ctx, pool, collections, t, Request{IDs: []string{id}, Fields: []string{t.Columns[t.Key[0]].Column}})
		} else {
			err = syncmeta.Demand(ctx, pool, t, id, slot, bound)
		}
		if err != nil {
			return nil, err
		}
	}
	return entities, nil
}
