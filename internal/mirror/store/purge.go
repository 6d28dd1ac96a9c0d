package store

import (
	"context"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/mirror/usertable"
)

// Purge removes the deleted rows, and those that no source ever supplied and
// that have no local edit. It forgets the targets of ref fields that could not
// be loaded. It ends a rebuild.
func (s *Store) Purge(ctx context.Context, tx pgx.Tx, t *catalog.Table) error {
	const atOnce = 50_000
	// The triggers stay on, to make stale what a user's foreign key changes in other rows.
	if _, err := tx.Exec(ctx, `SET LOCAL freshet.writer = 'purge'; SET LOCAL enable_seqscan = on`); err != nil {
		return err
	}
	if err := syncmeta.ForgetUnloadable(ctx, tx, t); err != nil {
		return err
	}
	for after := ""; ; {
		ids, err := syncmeta.DeadRows(ctx, tx, t, after, atOnce)
		if err != nil || len(ids) == 0 {
			return err
		}
		after = ids[len(ids)-1]
		edited, err := s.edited(ctx, tx, t, ids)
		if err != nil {
			return err
		}
		ids = slices.DeleteFunc(ids, func(id string) bool {
			_, found := edited[id]
			return found
		})
		if err := syncmeta.ForgetDeleted(ctx, tx, t, ids); err != nil {
			return err
		}
		if err := usertable.Remove(ctx, tx, t, ids); err != nil {
			return err
		}
	}
}
