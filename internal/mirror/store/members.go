package store

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/loaders"
)

// createMembers makes a collection's table if it is missing, and then has the collection loaded again.
func (a *alteration) createMembers(ctx context.Context, t *Table, slot *Slot, now time.Time) (err error) {
	if slot.Members == "" {
		if slot.Members, err = a.freeTable(ctx, t.Entity, t.Name+"_"+slot.Name); err != nil {
			return err
		}
	}
	table := db.Quote(a.source.Name, slot.Members)
	var exists bool
	if err := a.tx.QueryRow(ctx, `SELECT to_regclass($1) IS NOT NULL`, table).Scan(&exists); err != nil || exists {
		return err
	}
	slot.Since = &now
	return a.exec(ctx, fmt.Sprintf(`
		CREATE TABLE %[1]s (parent_id text, child_id text, PRIMARY KEY (parent_id, child_id));
		CREATE INDEX ON %[1]s (child_id)`, table))
}

// alignMembers gives each column of the tables of members the type of the key
// that it refers to, so that they join without a cast: bigint or text.
func (a *alteration) alignMembers(ctx context.Context) error {
	for _, e := range a.source.Entities {
		for _, c := range e.Collections {
			for name, entity := range map[string]string{"parent_id": e.Name, "child_id": c.Entity} {
				changes, err := collect[[]string](ctx, a.tx, `
					SELECT ARRAY[l.members_table, needed.type]
					FROM freshet.entities e
					JOIN freshet.loaders l ON l.entity_id = e.id AND l.name = $3
					JOIN pg_attribute a ON a.attname = $4 AND a.attrelid = to_regclass(quote_ident(e.source) || '.' || quote_ident(l.members_table))
					CROSS JOIN (
						SELECT CASE WHEN count(*) = 1 AND min(f.type) = 'integer' THEN 'integer' ELSE 'text' END AS type
						FROM freshet.fields f JOIN freshet.entities k ON k.id = f.entity_id
						WHERE k.source = $1 AND k.name = $5 AND f.key_part > 0) needed
					WHERE e.source = $1 AND e.name = $2 AND (needed.type = 'integer') <> (a.atttypid = 'bigint'::regtype)`,
					a.source.Name, e.Name, c.Name, name, entity)
				if err != nil {
					return err
				}
				for _, change := range changes {
					// If a view rules it out the column keeps its type, which Members goes by.
					if _, err := a.retype(ctx, db.Quote(a.source.Name, change[0]), name, loaders.Type(change[1]), name); err != nil {
						return err
					}
				}
			}
		}
	}
	return nil
}

// Members is a collection's table.
type Members struct {
	store                        *Store
	source                       *loaders.Source
	child                        string // the members' entity
	table, parentType, childType string
}

// Members returns the table of one of t's collections.
func (s *Store) Members(ctx context.Context, q db.Querier, t *Table, collection string) (Members, error) {
	slot, _ := t.Slot(collection)
	m := Members{store: s, source: t.Source, child: t.Collection(collection).Entity, table: db.Quote(t.Source.Name, slot.Members)}
	err := q.QueryRow(ctx, `
		SELECT max(atttypid::regtype::text) FILTER (WHERE attname = 'parent_id'),
		       max(atttypid::regtype::text) FILTER (WHERE attname = 'child_id')
		FROM pg_attribute WHERE attrelid = $1::regclass`, m.table).Scan(&m.parentType, &m.childType)
	return m, err
}

// Add adds members to a parent, and notes them as seen by the task.
func (m Members) Add(ctx context.Context, tx pgx.Tx, parent string, children []string, task int64) error {
	batch := &pgx.Batch{}
	m.queueAdd(batch, parent, children)
	batch.Queue(`INSERT INTO freshet.members_seen SELECT $1, unnest($2::text[]) ON CONFLICT DO NOTHING`, task, children)
	return tx.SendBatch(ctx, batch).Close()
}

func (m Members) queueAdd(batch *pgx.Batch, parent string, children []string) {
	batch.Queue(fmt.Sprintf(`INSERT INTO %s SELECT $1::text::%s, unnest($2::text[])::%s ON CONFLICT DO NOTHING`,
		m.table, m.parentType, m.childType), parent, children)
}

// Set makes the given children the only members of each parent.
func (m Members) Set(ctx context.Context, tx pgx.Tx, children map[string][]string) error {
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

func (m Members) unseenSQL() string {
	return fmt.Sprintf(`FROM %s m WHERE parent_id = $1::text::%s
		AND NOT EXISTS (SELECT FROM freshet.members_seen WHERE task_id = $2 AND child_id = m.child_id::text)`, m.table, m.parentType)
}

// HasUnseen reports whether the parent has a member that the task has not seen.
func (m Members) HasUnseen(ctx context.Context, q db.Querier, parent string, task int64) (found bool, err error) {
	err = q.QueryRow(ctx, `SELECT EXISTS (SELECT `+m.unseenSQL()+`)`, parent, task).Scan(&found)
	return found, err
}

// RemoveUnseen removes the parent's members that the task has not seen.
func (m Members) RemoveUnseen(ctx context.Context, tx pgx.Tx, parent string, task int64) error {
	removed, err := collect[string](ctx, tx, `DELETE `+m.unseenSQL()+` RETURNING child_id::text`, parent, task)
	if err != nil {
		return err
	}
	return m.retireOrphans(ctx, tx, removed)
}

// StampCollection notes that passes over the parents' collections, which began
// at the given times, are complete. It returns the parents for which no later
// pass has been stored, and whose members are therefore the caller's to set.
func (s *Store) StampCollection(ctx context.Context, tx pgx.Tx, t *Table, collection string, began map[string]time.Time) ([]string, error) {
	w := &writer{store: s, Batch: t.NewBatch(collection)}
	for parent, at := range began {
		w.AddUnchanged([]string{parent}, at)
	}
	if len(w.items) == 0 {
		return nil, nil
	}
	refs, err := w.stamp(ctx, tx, w.items, &Result{})
	var newest []string
	for parent, ref := range refs {
		if !ref.syncedAt.After(began[parent]) {
			newest = append(newest, parent)
		}
	}
	return newest, err
}

// HandOverMark has another task answer for a ref's mark.
func (t *Table) HandOverMark(ctx context.Context, q db.Querier, loader, id string, task int64) error {
	_, err := q.Exec(ctx, `UPDATE freshet.marks SET task_id = $4 WHERE entity_id = $1 AND slot = ANY ($2) AND id = $3`,
		t.ID, t.slotNumbers(loader), id, task)
	return err
}

// eachParent calls fn for every collection that holds t's records.
func (s *Store) eachParent(ctx context.Context, q db.Querier, t *Table, fn func(parent *Table, collection string, m Members) error) error {
	for _, e := range t.Source.Entities {
		for _, c := range e.Collections {
			if c.Entity != t.Entity.Name {
				continue
			}
			parent, err := s.TableIn(ctx, q, t.Source, e.Name)
			if errors.Is(err, ErrNotApplied) || err == nil && !parent.Defines(c.Name) {
				continue
			} else if err != nil {
				return err
			}
			m, err := s.Members(ctx, q, parent, c.Name)
			if err == nil {
				err = fn(parent, c.Name, m)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// markParents invalidates the collections that hold t's invalidated records,
// for an entity that nothing else can load.
func (s *Store) markParents(ctx context.Context, q db.Querier, t *Table, bulk bool) (entities []string, err error) {
	err = s.eachParent(ctx, q, t, func(parent *Table, collection string, m Members) error {
		child := `k.id COLLATE "default"`
		if m.childType != "text" {
			child = `CASE WHEN k.id ~ '^-?[0-9]{1,18}$' THEN k.id::bigint END`
		}
		slot, _ := parent.Slot(collection)
		fields := slices.DeleteFunc(slices.Clone(parent.collections), func(f Field) bool { return f.Slot != slot.Number })
		_, err := parent.mark(ctx, q, selection{fmt.Sprintf(`
			SELECT DISTINCT m.parent_id::text FROM freshet.marks k JOIN %s m ON m.child_id = (%s)::%s
			WHERE k.entity_id = $1 AND k.slot = 0 AND k.at >= transaction_timestamp()`,
			m.table, child, m.childType), []any{t.ID}}, fields, bulk)
		entities = append(entities, parent.Entity.Name)
		return err
	})
	return entities, err
}
