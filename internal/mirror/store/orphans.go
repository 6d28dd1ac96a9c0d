package store

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/loaders"
)

// An orphan is a record that only a parent leads to, and that no live parent
// holds. The source has not said that it is deleted, so its row stays as it is.
// Its ref counts as deleted: nothing is loaded for it until a collection gives it again.

// NeedsParent reports whether the table's records can be orphans.
func (t *Table) NeedsParent() bool { return t.Slots[ownSlot].Active && needsParent(t.Entity) }

// needsParent reports whether an entity's records can be loaded only by way of a parent.
func needsParent(e *loaders.Entity) bool {
	return e.List == nil && (e.Get == nil || slices.ContainsFunc(e.Get.Needs, func(need string) bool { return strings.HasPrefix(need, "parent.") }))
}

// leaveParents finds the orphans among the members of refs that are no longer live.
func (s *Store) leaveParents(ctx context.Context, tx pgx.Tx, t *Table, parents []string) error {
	for _, c := range t.Entity.Collections {
		if len(parents) == 0 || !needsParent(t.Source.Entity(c.Entity)) || !t.Defines(c.Name) {
			continue
		}
		m, err := s.Members(ctx, tx, t, c.Name)
		if err != nil {
			return err
		}
		children, err := collect[string](ctx, tx, fmt.Sprintf(`SELECT child_id::text FROM %s WHERE parent_id = ANY ($1::text[]::%s[])`,
			m.table, m.parentType), castable(parents, m.parentType))
		if err == nil {
			err = m.retireOrphans(ctx, tx, children)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// retireOrphans retires those of a collection's former members that are now orphans.
func (m Members) retireOrphans(ctx context.Context, tx pgx.Tx, ids []string) error {
	if len(ids) == 0 || !needsParent(m.source.Entity(m.child)) {
		return nil
	}
	t, err := m.store.TableIn(ctx, tx, m.source, m.child)
	if errors.Is(err, ErrNotApplied) {
		return nil
	} else if err != nil {
		return err
	}
	// Whoever gives one of them to another parent holds its ref, and is waited for.
	if ids, err = collect[string](ctx, tx, `SELECT id FROM `+t.RefsSQL()+` WHERE id = ANY ($1) AND state <> 2 ORDER BY id FOR UPDATE`, ids); err != nil {
		return err
	}
	err = m.store.eachParent(ctx, tx, t, func(parent *Table, _ string, m Members) error {
		ids, err = collect[string](ctx, tx, fmt.Sprintf(`
			SELECT unnest($1::text[])
			EXCEPT
			SELECT child_id::text FROM %s m
			WHERE child_id = ANY ($2::text[]::%s[])
			  AND (SELECT state FROM %s WHERE id = m.parent_id::text COLLATE "C") = 1`,
			m.table, m.childType, parent.RefsSQL()), ids, castable(ids, m.childType))
		return err
	})
	if err != nil || len(ids) == 0 {
		return err
	}
	batch := &pgx.Batch{}
	var wereLive int64
	batch.Queue(`SELECT count(*) FROM `+t.RefsSQL()+` WHERE id = ANY ($1) AND state = 1`, ids).
		QueryRow(func(row pgx.Row) error { return row.Scan(&wereLive) })
	batch.Queue(`UPDATE `+t.RefsSQL()+` SET state = 2, hash = NULL, synced = ARRAY[synced[1]], validators = NULL WHERE id = ANY ($1)`, ids)
	for _, table := range []string{"marks", "failures"} {
		batch.Queue(`DELETE FROM freshet.`+table+` WHERE entity_id = $1 AND id = ANY ($2)`, t.ID, ids)
	}
	if err := tx.SendBatch(ctx, batch).Close(); err != nil {
		return err
	}
	batch = &pgx.Batch{}
	t.queueLiveCount(batch, -wereLive)
	if err := tx.SendBatch(ctx, batch).Close(); err != nil {
		return err
	}
	return m.store.leaveParents(ctx, tx, t, ids)
}

// castable returns the ids that a column of members with the given type can hold.
func castable(ids []string, sqlType string) []string {
	return slices.DeleteFunc(slices.Clone(ids), func(id string) bool { return sqlType != "text" && !column.IsBigint(id) })
}
