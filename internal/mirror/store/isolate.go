package store

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
)

// writeApart writes the items that the database takes, and rejects each of the others alone.
func (w *writer) writeApart(ctx context.Context, tx pgx.Tx, items []*item, result *Result) error {
	const foreignKeyViolation, rounds = "23503", 4
	// A deferred constraint would be checked only at the commit, for all of them together.
	if _, err := tx.Exec(ctx, `SET CONSTRAINTS ALL IMMEDIATE`); err != nil {
		return err
	}
	for range rounds {
		if err := w.isolate(ctx, tx, items, result); err != nil {
			return err
		}
		// A record may refer to one that came after it.
		early := slices.DeleteFunc(slices.Clone(items), func(it *item) bool { return db.Code(result.Rejected[it.ID]) != foreignKeyViolation })
		if len(early) == 0 || len(early) == len(items) {
			return nil
		}
		for _, it := range early {
			delete(result.Rejected, it.ID)
			result.Failed--
		}
		items = early
	}
	return w.isolate(ctx, tx, items, result)
}

// isolate writes the items under a savepoint, and halves them when the database refuses one.
func (w *writer) isolate(ctx context.Context, tx pgx.Tx, items []*item, result *Result) error {
	part := &Result{}
	err := pgx.BeginFunc(ctx, tx, func(tx pgx.Tx) error { return w.write(ctx, tx, items, part) })
	switch {
	case err == nil:
		result.merge(part)
		return nil
	case w.Skipping != nil && metLock(err):
		err = w.Skipping
	case !refused(err) || syncmeta.LostRace(w.table, err) || strings.HasPrefix(db.Violated(err), fmt.Sprintf("freshet_%d_", w.table.ID)):
		return err
	}
	if len(items) == 1 {
		result.Reject(items[0].ID, err)
		return nil
	}
	half := len(items) / 2
	if err := w.isolate(ctx, tx, items[:half], result); err != nil {
		return err
	}
	return w.isolate(ctx, tx, items[half:], result)
}
