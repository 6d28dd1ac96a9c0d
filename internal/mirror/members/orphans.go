package members

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/loaders"
)

// An orphan is a record that only a parent leads to, and that no live parent
// holds. The source has not said that it is deleted, so its row stays as it is.
// Its ref counts as deleted: nothing is loaded for it until a collection gives it again.

// NeedsParent reports whether the table's records can be orphans.
func NeedsParent(t *catalog.Table) bool {
	return t.Slots[catalog.OwnSlot].Active && needsParent(t.Entity)
}

// needsParent reports whether an entity's records can be loaded only by way of a parent.
func needsParent(e *loaders.Entity) bool {
	return e.List == nil && (e.Get == nil || slices.ContainsFunc(e.Get.Needs, func(need string) bool { return strings.HasPrefix(need, "parent.") }))
}

// ParentsLeft finds the orphans among the members of refs that are no longer live.
func (c *Collections) ParentsLeft(ctx context.Context, tx pgx.Tx, t *catalog.Table, parents []string) error {
	for _, def := range t.Entity.Collections {
		if len(parents) == 0 || !needsParent(t.Source.Entity(def.Entity)) || !t.Defines(def.Name) {
			continue
		}
		m, err := c.Of(ctx, tx, t, def.Name)
		if err != nil {
			return err
		}
		children, err := db.Collect[string](ctx, tx, fmt.Sprintf(`SELECT child_id::text FROM %s WHERE parent_id = ANY ($1::text[]::%s[])`,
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
func (m Table) retireOrphans(ctx context.Context, tx pgx.Tx, ids []string) error {
	if len(ids) == 0 || !needsParent(m.source.Entity(m.child)) {
		return nil
	}
	t, err := m.collections.catalog.TableIn(ctx, tx, m.source, m.child)
	if errors.Is(err, catalog.ErrNotApplied) {
		return nil
	} else if err != nil {
		return err
	}
	// Whoever gives one of them to another parent holds its ref, and is waited for.
	if ids, err = syncmeta.LockUndeleted(ctx, tx, t, ids); err != nil {
		return err
	}
	err = m.collections.eachParent(ctx, tx, t, func(parent *catalog.Table, _ string, m Table) error {
		ids, err = db.Collect[string](ctx, tx, fmt.Sprintf(`
			SELECT unnest($1::text[])
			EXCEPT
			SELECT child_id::text FROM %s m
			WHERE child_id = ANY ($2::text[]::%s[]) AND %s`,
			m.table, m.childType, syncmeta.IsLiveSQL(parent, "m.parent_id::text")), ids, castable(ids, m.childType))
		return err
	})
	if err != nil || len(ids) == 0 {
		return err
	}
	if err := syncmeta.Retire(ctx, tx, t, ids); err != nil {
		return err
	}
	return m.collections.ParentsLeft(ctx, tx, t, ids)
}

// castable returns the ids that a column of members with the given type can hold.
func castable(ids []string, sqlType string) []string {
	return slices.DeleteFunc(slices.Clone(ids), func(id string) bool { return sqlType != "text" && !column.IsBigint(id) })
}
