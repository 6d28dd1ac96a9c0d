// Package members keeps which children each parent's collection holds.
package members

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/loaders"
)

// Collections finds the tables of members. It is safe for concurrent use.
type Collections struct {
	pool    *pgxpool.Pool
	catalog *catalog.Catalog
}

// New returns the collections of a catalog's sources.
func New(pool *pgxpool.Pool, c *catalog.Catalog) *Collections {
	return &Collections{pool: pool, catalog: c}
}

// Table holds the members of one collection.
type Table struct {
	collections                  *Collections
	source                       *loaders.Source
	child                        string // the members' entity
	table, parentType, childType string
}

// Of returns the table of one of t's collections.
func (c *Collections) Of(ctx context.Context, q db.Querier, t *catalog.Table, collection string) (Table, error) {
	slot, _ := t.Slot(collection)
	m := Table{collections: c, source: t.Source, child: t.Collection(collection).Entity, table: db.Quote(t.Source.Name, slot.Members)}
	err := q.QueryRow(ctx, `
		SELECT max(atttypid::regtype::text) FILTER (WHERE attname = 'parent_id'),
		       max(atttypid::regtype::text) FILTER (WHERE attname = 'child_id')
		FROM pg_attribute WHERE attrelid = $1::regclass`, m.table).Scan(&m.parentType, &m.childType)
	return m, err
}

// Add adds members to a parent, and notes them as seen by the task.
func (m Table) Add(ctx context.Context, tx pgx.Tx, parent string, children []string, task int64) error {
	batch := &pgx.Batch{}
	m.queueAdd(batch, parent, children)
	batch.Queue(`INSERT INTO freshet.members_seen SELECT $1, unnest($2::text[]) ON CONFLICT DO NOTHING`, task, children)
	return tx.SendBatch(ctx, batch).Close()
}

func (m Table) queueAdd(batch *pgx.Batch, parent string, children []string) {
	batch.Queue(fmt.Sprintf(`INSERT INTO %s (parent_id, child_id) SELECT $1::text::%s, unnest($2::text[])::%s ON CONFLICT DO NOTHING`,
		m.table, m.parentType, m.childType), parent, children)
}

// Set makes the given children the only members of each parent.
func (m Table) Set(ctx context.Context, tx pgx.Tx, children map[string][]string) error {
	batch := &pgx.Batch{}
	var removed []string
	for parent, ids := range children {
		batch.Queue(fmt.Sprintf(`
			DELETE FROM %s WHERE parent_id = $1::text::%s AND child_id::text <> ALL (coalesce($2::text[], '{}'))
			RETURNING child_id::text`, m.table, m.parentType), parent, ids,
		).Query(func(rows pgx.Rows) (err error) {
			removed, err = pgx.AppendRows(removed, rows, pgx.RowTo[string])
			return err
		})
		if len(ids) > 0 {
			m.queueAdd(batch, parent, ids)
		}
	}
	if err := tx.SendBatch(ctx, batch).Close(); err != nil {
		return err
	}
	return m.retireOrphans(ctx, tx, removed)
}

// Filled returns those of the parents that have a member.
func (m Table) Filled(ctx context.Context, q db.Querier, parents []string) ([]string, error) {
	return db.Collect[string](ctx, q, fmt.Sprintf(`SELECT DISTINCT parent_id::text FROM %s WHERE parent_id = ANY ($1::text[]::%s[])`,
		m.table, m.parentType), castable(parents, m.parentType))
}

// OtherFilled returns up to n further live parents, of the table t, that have a member.
func (m Table) OtherFilled(ctx context.Context, q db.Querier, t *catalog.Table, except []string, n int) ([]string, error) {
	return db.Collect[string](ctx, q, fmt.Sprintf(`
		SELECT parent_id::text FROM %s m WHERE parent_id::text <> ALL ($1) AND %s GROUP BY parent_id LIMIT $2`,
		m.table, syncmeta.IsLiveSQL(t, "m.parent_id::text")), except, n)
}

func (m Table) unseenSQL() string {
	return fmt.Sprintf(`FROM %s m WHERE parent_id = $1::text::%s
		AND NOT EXISTS (SELECT FROM freshet.members_seen WHERE task_id = $2 AND child_id = m.child_id::text)`, m.table, m.parentType)
}

// HasUnseen reports whether the parent has a member that the task has not seen.
func (m Table) HasUnseen(ctx context.Context, q db.Querier, parent string, task int64) (found bool, err error) {
	err = q.QueryRow(ctx, `SELECT EXISTS (SELECT `+m.unseenSQL()+`)`, parent, task).Scan(&found)
	return found, err
}

// RemoveUnseen removes the parent's members that the task has not seen.
func (m Table) RemoveUnseen(ctx context.Context, tx pgx.Tx, parent string, task int64) error {
	removed, err := db.Collect[string](ctx, tx, `DELETE `+m.unseenSQL()+` RETURNING child_id::text`, parent, task)
	if err != nil {
		return err
	}
	return m.retireOrphans(ctx, tx, removed)
}

// Stamp notes that passes over the parents' collections, which began at the
// given times, are complete. It returns the parents for which no later pass has
// been stored, and whose members are therefore the caller's to set.
func Stamp(ctx context.Context, tx pgx.Tx, t *catalog.Table, collection string, began map[string]time.Time) ([]string, error) {
	if len(began) == 0 {
		return nil, nil
	}
	load := syncmeta.Load{Slots: t.SlotsOf(collection)}
	for parent, at := range began {
		load.IDs, load.Began = append(load.IDs, parent), append(load.Began, at)
	}
	stamped, err := syncmeta.Stamp(ctx, tx, t, load)
	var newest []string
	for parent, ref := range stamped.Refs {
		if !ref.SyncedAt.After(began[parent]) {
			newest = append(newest, parent)
		}
	}
	return newest, err
}

// eachParent calls fn for every collection that holds t's records.
func (c *Collections) eachParent(ctx context.Context, q db.Querier, t *catalog.Table, fn func(parent *catalog.Table, collection string, m Table) error) error {
	for _, e := range t.Source.Entities {
		for _, def := range e.Collections {
			if def.Entity != t.Entity.Name {
				continue
			}
			parent, err := c.catalog.TableIn(ctx, q, t.Source, e.Name)
			if errors.Is(err, catalog.ErrNotApplied) || err == nil && !parent.Defines(def.Name) {
				continue
			} else if err != nil {
				return err
			}
			m, err := c.Of(ctx, q, parent, def.Name)
			if err == nil {
				err = fn(parent, def.Name, m)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// MarkParents invalidates the collections that hold t's invalidated records,
// for an entity that nothing else can load.
func (c *Collections) MarkParents(ctx context.Context, q db.Querier, t *catalog.Table, bulk bool) (entities []string, err error) {
	err = c.eachParent(ctx, q, t, func(parent *catalog.Table, collection string, m Table) error {
		child := `k.id COLLATE "default"`
		if m.childType != "text" {
			child = `CASE WHEN k.id ~ '^-?[0-9]{1,18}$' THEN k.id::bigint END`
		}
		slot, _ := parent.Slot(collection)
		fields := slices.DeleteFunc(slices.Clone(parent.CollectionFields), func(f catalog.Field) bool { return f.Slot != slot.Number })
		parents := syncmeta.JustMarked(t)
		parents.SQL = fmt.Sprintf(`SELECT DISTINCT m.parent_id::text FROM (%s) k JOIN %s m ON m.child_id = (%s)::%s`,
			parents.SQL, m.table, child, m.childType)
		_, err := syncmeta.Mark(ctx, q, parent, parents, fields, bulk)
		entities = append(entities, parent.Entity.Name)
		return err
	})
	return entities, err
}
