package store

import (
	"context"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/convert"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/mirror/usertable"
)

// undo gives their earlier values to the columns that were changed without the
// source being told, where its answer leaves them out. rows go by work.
func (w *writer) undo(ctx context.Context, tx pgx.Tx, work []pending, rows []*usertable.Row) error {
	whole := func(p pending) bool { return p.ref != nil && p.Kind != convert.Gone && !p.Tombstone && !p.Partial }
	var ids []string
	for _, p := range work {
		// Such a change resets the hash, and whatever sets it again has come by here.
		if whole(p) && (!w.listed() || !p.ref.Hash.Valid) {
			ids = append(ids, p.ID)
		}
	}
	if len(ids) == 0 {
		return nil
	}
	names := []string{}
	for _, f := range w.table.Columns {
		if slices.Contains(w.slots, f.Slot) || w.own() && f.Column == catalog.DeletedLocallyAt {
			names = append(names, f.Column)
		}
	}
	displaced, err := syncmeta.TakeDisplaced(ctx, tx, w.table, ids, names)
	for n, p := range work {
		for name, value := range displaced[p.ID] {
			if i, _ := w.table.ColumnNamed(name); slices.Contains(names, name) && rows[n].Values[i] == nil {
				if !work[n].edited {
					rows[n].Values, work[n].edited = slices.Clone(rows[n].Values), true
				}
				rows[n].Values[i] = value
			}
		}
	}
	return err
}
