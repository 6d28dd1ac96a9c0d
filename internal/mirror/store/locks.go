package store

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/mirror/usertable"
)

// LockedError says that a transaction of the user's keeps a row or a table from being written.
type LockedError struct {
	// What is "the row" or the table's name, and Holder describes the transaction.
	What, Holder string
}

func (e *LockedError) Error() string {
	return fmt.Sprintf("%s is locked by %s; it is written once that has ended", e.What, e.Holder)
}

func metLock(err error) bool { return db.Code(err) == "55P03" } // lock_not_available

// skipLocked has a batch that has waited for a lock in vain leave out the rows
// that are locked. It returns the error to end the write with, if there is nothing more to try.
func (s *Store) skipLocked(ctx context.Context, b *Batch, cause error) error {
	holder, err := usertable.Holder(ctx, s.pool, append(b.Beside, b.table)...)
	switch {
	case err != nil:
		return err
	case holder == "" || !b.MaySkip: // a lock of Freshet's own ends with its worker
		return cause
	case b.Skipping != nil:
		return &LockedError{What: b.table.String(), Holder: holder}
	}
	b.Skipping = &LockedError{What: "the row", Holder: holder}
	return nil
}

// unlocked returns the items whose refs and rows are free, and rejects the others.
func (w *writer) unlocked(ctx context.Context, tx pgx.Tx, items []*item, result *Result) ([]*item, error) {
	refs, err := syncmeta.Locked(ctx, tx, w.table, idsOf(items))
	if err != nil {
		return nil, err
	}
	rows, err := usertable.Locked(ctx, tx, w.table, idsOf(items))
	if err != nil {
		return nil, err
	}
	for _, id := range append(refs, rows...) {
		result.Reject(id, w.Skipping)
	}
	// What is left to meet cannot be seen beforehand, such as another's uncommitted insert.
	_, err = tx.Exec(ctx, `SET LOCAL lock_timeout = '100ms'`)
	return slices.DeleteFunc(slices.Clone(items), func(it *item) bool { return result.Rejected[it.ID] != nil }), err
}

// Locked reports whether a ref was rejected because its row is locked; with no id, whether any was.
func (r *Result) Locked(ids ...string) bool {
	for id, reason := range r.Rejected {
		if _, locked := errors.AsType[*LockedError](reason); locked && (len(ids) == 0 || slices.Contains(ids, id)) {
			return true
		}
	}
	return false
}
