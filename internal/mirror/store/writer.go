package store

import (
	"context"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/changelog"
	"github.com/freshet-sync/freshet/internal/mirror/convert"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/mirror/usertable"
)

// writer is one attempt to write a Batch.
type writer struct {
	*Batch
	store *Store
	level care
	// allNew says that it need not stamp, because it takes all refs for new. If
	// they are not, inserting them fails, and the next attempt looks for them.
	allNew bool
	// relisted holds the ids that the list had already given in this pass.
	relisted map[string]bool
}

// pin is Table.Pin, and learns in the same round trip whether the writer may take all refs for new.
func (w *writer) pin(ctx context.Context, tx pgx.Tx) error {
	also := &pgx.Batch{}
	if w.ExpectNew && w.level == trusting && !slices.ContainsFunc(w.items, func(it *item) bool { return it.Kind != convert.Given }) {
		syncmeta.QueueUntroubled(also, w.table, &w.allNew)
	}
	return w.table.PinWith(ctx, tx, also)
}

// pending is an item that may change its row.
type pending struct {
	*item
	ref *syncmeta.Ref  // nil for a ref that SyncMeta lacks
	row *usertable.Row // nil if it leaves the user's table alone
	// edited says that local edits keep part of the answer out of the row, so the
	// same answer must not be taken for "unchanged" next time.
	edited bool
}

// write stamps the items' refs, compares those that may have changed with their
// rows, and writes and logs the differences. It locks refs before rows.
func (w *writer) write(ctx context.Context, tx pgx.Tx, items []*item, result *Result) error {
	if len(items) == 0 {
		return nil
	}
	refs, err := w.stamp(ctx, tx, items, result)
	if err != nil {
		return err
	}
	work := make([]pending, 0, len(items))
	changed := make([]*item, 0, len(items))
	for _, it := range items {
		if ref := refs[it.ID]; w.settled(it, ref) {
			result.Unchanged++
		} else {
			work, changed = append(work, pending{item: it, ref: ref}), append(changed, it)
		}
	}
	if len(work) == 0 {
		return nil
	}
	if w.convert(changed); w.drifted() {
		return errDrift
	}
	rows, err := w.rows(ctx, tx, work)
	if err != nil {
		return err
	}
	if err := w.insertRefs(ctx, tx, work, result); err != nil {
		return err
	}
	inserts, existing := usertable.SplitNew(rows)
	changes, err := usertable.Save(ctx, tx, w.table, existing)
	if err != nil {
		return err
	}
	if err := usertable.Insert(ctx, tx, w.table, inserts); err != nil {
		return err
	}
	if err := w.updateRefs(ctx, tx, work, result); err != nil {
		return err
	}
	if err := w.keepOriginals(ctx, tx, work); err != nil {
		return err
	}
	if err := w.unlist(ctx, tx, work); err != nil {
		return err
	}
	w.count(work, result)
	w.findDoubts(work, result)
	if err := w.wantTargets(ctx, tx, rows, result); err != nil {
		return err
	}
	if err := changelog.Append(ctx, tx, w.table.Source.Name, w.table.Entity.Name, changes); err != nil {
		return err
	}
	return usertable.LogInserts(ctx, tx, w.table, inserts)
}

// settled reports whether stamping the ref was all that the item called for.
func (w *writer) settled(it *item, ref *syncmeta.Ref) bool {
	switch {
	case it.Kind == convert.Unchanged:
		return true
	case ref != nil && ref.SyncedAt.After(it.began):
		return true // a newer answer is stored
	case !w.own():
		// A named loader adds to a record. Only where nothing else does, it makes one.
		return (ref == nil || ref.State != syncmeta.Live) && w.table.Slots[catalog.OwnSlot].Active
	default:
		return ref != nil && it.Kind == convert.Given && ref.Hash.Valid && ref.Hash.Int64 == it.hash && !w.Rebuild &&
			(w.loader != catalog.GetLoader || ref.Validator == it.validator)
	}
}

// rows locks the existing rows of the work and returns what each should become.
func (w *writer) rows(ctx context.Context, tx pgx.Tx, work []pending) ([]*usertable.Row, error) {
	t := w.table
	rows := make([]*usertable.Row, len(work))
	slab := make([]usertable.Row, len(work))
	var known []string
	for i, p := range work {
		if p.Problem != nil {
			return nil, recordError{p.Problem}
		}
		p.Values[t.DeletedAtIndex()], p.Values[t.RescuedIndex()] = nil, nil
		slab[i] = usertable.Row{ID: p.ID, Values: p.Values}
		rows[i] = &slab[i]
		if p.ref != nil || p.Kind == convert.Gone || w.level > trusting {
			known = append(known, p.ID)
		}
	}
	if err := w.undo(ctx, tx, work, rows); err != nil {
		return nil, err
	}
	var old map[string][][]byte
	var edited map[string][]string
	if len(known) > 0 {
		var err error
		kept, _ := w.keptColumns()
		columns := slices.Concat(usertable.ColumnsOf(t, rows), kept, []int{t.DeletedAtIndex(), t.RescuedIndex()})
		slices.Sort(columns)
		if old, err = usertable.ReadColumns(ctx, tx, t, known, slices.Compact(columns), usertable.WriterLock); err != nil {
			return nil, err
		}
		if edited, err = w.store.edited(ctx, tx, t, known); err != nil {
			return nil, err
		}
	}
	for i := range work {
		p, r := &work[i], rows[i]
		if r.Old = old[p.ID]; r.Old == nil && p.Kind == convert.Gone {
			continue
		}
		p.row = r
		w.complete(p.item, r, p.ref != nil && p.ref.State != syncmeta.Wanted)
		if len(edited[p.ID]) > 0 {
			r.Values = slices.Clone(r.Values)
			for _, name := range edited[p.ID] {
				if c, ok := t.ColumnNamed(name); ok && r.Old != nil {
					r.Values[c] = nil
				}
			}
			p.edited = true
		}
	}
	rows = rows[:0]
	for _, p := range work {
		if p.row != nil {
			rows = append(rows, p.row)
		}
	}
	return rows, nil
}

// complete sets the columns of a row that follow from the item and the old row together.
func (w *writer) complete(it *item, r *usertable.Row, known bool) {
	deletedAt, rescued := w.table.DeletedAtIndex(), w.table.RescuedIndex()
	var oldRescued []byte
	wasDeleted := false
	if r.Old != nil {
		wasDeleted = !column.IsNull(r.Old[deletedAt])
		if !column.IsNull(r.Old[rescued]) {
			oldRescued = r.Old[rescued]
		}
	}
	if it.Kind != convert.Gone && (oldRescued != nil || it.Misfits != nil) {
		r.Values[rescued] = w.converter.Rescued(&it.Record, oldRescued)
	}
	switch deleted := it.Deleted(); {
	case !w.own() || deleted == wasDeleted && (r.Old != nil || deleted || !known):
	case deleted:
		r.Values[deletedAt] = fmt.Appendf(nil, `"%s+00:00"`, it.began.UTC().Format("2006-01-02T15:04:05.999999"))
	default:
		r.Values[deletedAt] = column.Null // also for a row that comes back after it was removed, whose deletion is in the change log
	}
}

func (w *writer) count(work []pending, result *Result) {
	for _, p := range work {
		switch r := p.row; {
		case r == nil || !r.Changed:
			result.Unchanged++
			continue
		case p.Deleted() && r.Values[w.table.DeletedAtIndex()] != nil:
			result.Deleted++
		case r.Old == nil:
			result.Inserted++
		default:
			result.Updated++
		}
		result.Rescued += int64(len(p.Misfits))
		if result.Repaired += p.Repaired; p.Repaired > 0 {
			result.Warnings = result.Warnings.With(fmt.Sprintf("%s: NUL or invalid Unicode in some values is stored as U+FFFD", w.table))
		}
		for name := range p.Misfits {
			if w.table.Frozen { // a doubt tells of them
				break
			}
			warning := fmt.Sprintf("%s: the table is too wide for some fields; their values are in _rescued", w.table)
			if i, ok := w.table.ColumnNamed(name); ok && !p.Wide {
				warning = fmt.Sprintf("%s: some values of %s are not of type %s; they are in _rescued", w.table, name, w.table.Columns[i].Type)
			}
			result.Warnings = result.Warnings.With(warning)
		}
	}
}
