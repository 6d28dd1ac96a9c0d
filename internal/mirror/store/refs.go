package store

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"
	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/convert"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/mirror/usertable"
)

// stamp gives the known refs of the items their new sync time, and returns them.
func (w *writer) stamp(ctx context.Context, tx pgx.Tx, items []*item, result *Result) (map[string]*syncmeta.Ref, error) {
	if w.allNew {
		return nil, nil
	}
	stamped, err := syncmeta.Stamp(ctx, tx, w.table, syncmeta.Load{
		Slots: w.slots, IDs: idsOf(items), Began: beganOf(items), Listed: w.listed(), PassBegan: w.PassBegan,
	})
	w.relisted = make(map[string]bool, len(stamped.Relisted))
	for _, id := range stamped.Relisted {
		w.relisted[id] = true
	}
	result.Repeats, result.lags = result.Repeats+int64(len(stamped.Relisted)), append(result.lags, stamped.Lags...)
	return stamped.Refs, err
}

// after returns the ref as it is once p is written.
func (w *writer) after(p pending) syncmeta.Ref {
	ref := syncmeta.Ref{ID: p.ID, State: syncmeta.Live, SyncedAt: p.began, Validator: p.validator}
	if w.own() {
		ref.Hash = pgtype.Int8{Int64: p.hash, Valid: p.Kind == convert.Given && !p.edited}
	} else if p.ref != nil {
		ref.Hash = p.ref.Hash
	}
	if w.own() && p.Deleted() {
		ref.State = syncmeta.Deleted
	}
	switch {
	case p.ref == nil:
	case p.edited:
		ref.Validator = ""
	case w.loader == catalog.ListLoader && (p.row == nil || !p.row.Changed):
		ref.Validator = p.ref.Validator // get's still describes the row
	}
	return ref
}

// insertRefs adds the refs that SyncMeta lacks.
func (w *writer) insertRefs(ctx context.Context, tx pgx.Tx, work []pending, result *Result) error {
	added := make([]syncmeta.Ref, 0, len(work))
	for _, p := range work {
		if p.ref != nil {
			continue
		}
		ref := w.after(p)
		if added = append(added, ref); ref.State == syncmeta.Live {
			result.live++
		}
	}
	result.NewRefs += len(added)
	return syncmeta.InsertRefs(ctx, tx, w.table, w.slots, added)
}

// updateRefs saves the known refs where they changed.
func (w *writer) updateRefs(ctx context.Context, tx pgx.Tx, work []pending, result *Result) error {
	var changed []syncmeta.Ref
	var left []string
	for _, p := range work {
		if p.ref == nil {
			continue
		}
		ref := w.after(p)
		if !w.own() && ref.State == p.ref.State && ref.Validator == p.ref.Validator {
			continue
		}
		switch was, is := p.ref.State == syncmeta.Live, ref.State == syncmeta.Live; {
		case is && !was:
			result.live, result.Revived = result.live+1, result.Revived+1
		case was && !is:
			result.live, left = result.live-1, append(left, p.ID)
		}
		changed = append(changed, ref)
	}
	if err := syncmeta.UpdateRefs(ctx, tx, w.table, w.slots[0], changed); err != nil {
		return err
	}
	return w.store.collections.ParentsLeft(ctx, tx, w.table, left)
}

// unlist notes the refs that are new or changed by another word than the list's.
// If the list covers them, its next pass gives them.
func (w *writer) unlist(ctx context.Context, tx pgx.Tx, work []pending) error {
	if e := w.table.Entity; !w.own() || w.listed() || e.List == nil || e.Get == nil {
		return nil
	}
	var ids []string
	for _, p := range work {
		if !p.Deleted() && (p.ref == nil || p.ref.State != syncmeta.Live || len(w.differing(p)) > 0) {
			ids = append(ids, p.ID)
		}
	}
	return syncmeta.Unlist(ctx, tx, w.table, ids)
}

// wantTargets notes the targets of the rows' ref fields that are not yet known.
func (w *writer) wantTargets(ctx context.Context, tx pgx.Tx, rows []*usertable.Row, result *Result) error {
	for i, f := range w.table.Fields() {
		e := w.table.Source.Entity(f.Ref)
		if f.Ref == "" || e == nil || e.List == nil && e.Get == nil {
			continue
		}
		var values []string
		for _, r := range rows {
			if r.Values[i] != nil {
				for _, value := range gjson.ParseBytes(r.Values[i]).Array() { // one id, or a list of them
					values = append(values, value.Raw)
				}
			}
		}
		if len(values) == 0 {
			continue
		}
		target, err := w.store.catalog.TableIn(ctx, tx, w.table.Source, f.Ref)
		if errors.Is(err, catalog.ErrNotApplied) {
			continue
		} else if err != nil {
			return err
		}
		var ids []string
		for _, value := range values {
			if id, err := catalog.KeyText(&target.Columns[target.Key[0]], value); err == nil {
				ids = append(ids, id)
			}
		}
		if err := w.want(ctx, tx, target, ids, result); err != nil {
			return err
		}
	}
	return nil
}

// want has the ids loaded that t lacks.
func (w *writer) want(ctx context.Context, tx pgx.Tx, t *catalog.Table, ids []string, result *Result) error {
	added, err := syncmeta.Want(ctx, tx, t, ids)
	if err != nil || len(added) == 0 || !w.MarkTargets {
		return err
	}
	result.Marked = append(result.Marked, t.Entity.Name)
	_, err = syncmeta.Mark(ctx, tx, t, syncmeta.IDs(added), nil, false)
	return err
}
