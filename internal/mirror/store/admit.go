package store

import (
	"context"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/jsonscan"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/mirror/usertable"
)

// admit returns the items that the batch may write, and counts the others.
//
// A collection may say less about a child than the child's own list or get, so
// it stands in for them only as far as it can: it leaves alone what the list
// supplies, and has get load the children for which it lacks a field.
func (w *writer) admit(ctx context.Context, tx pgx.Tx, result *Result) ([]*item, error) {
	e := w.table.Entity
	switch {
	case len(w.items) == 0:
		return nil, nil
	case w.child && e.Get != nil && !w.covers():
		return nil, w.want(ctx, tx, w.table, idsOf(w.items), result)
	case w.child && e.List != nil, w.InsertOnly:
	default:
		return w.items, nil
	}
	ids, err := syncmeta.Loaded(ctx, tx, w.table, idsOf(w.items), w.child && e.List != nil && e.Get == nil)
	if w.InsertOnly && len(ids) > 0 {
		// A row that was removed by SQL is missing, whatever SyncMeta knows of its ref.
		var rows map[string][][]byte
		rows, err = usertable.ReadColumns(ctx, tx, w.table, ids, nil, usertable.NoLock)
		ids = slices.DeleteFunc(ids, func(id string) bool { return rows[id] == nil })
	}
	if err != nil || len(ids) == 0 {
		return w.items, err
	}
	result.Unchanged += int64(len(ids))
	slices.Sort(ids)
	return slices.DeleteFunc(slices.Clone(w.items), func(it *item) bool {
		_, found := slices.BinarySearch(ids, it.ID)
		return found
	}), nil
}

// covers reports whether the batch has a key for each of the entity's own fields.
func (w *writer) covers() bool {
	for _, f := range w.table.Fields() {
		if f.Slot == catalog.OwnSlot && !slices.ContainsFunc(w.items, func(it *item) bool { return jsonscan.Lookup(jsonscan.String(it.JSON), f.From()) != "" }) {
			return false
		}
	}
	return true
}
