package store

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/mirror/changelog"
)

// writer is one attempt to write a Batch.
type writer struct {
	*Batch
	store *Store
	level care
	// blind says that it need not stamp, because it takes all refs for new. If
	// they are not, inserting them fails, and the next attempt looks for them.
	blind bool
}

// pin is Table.Pin, and learns in the same round trip whether the writer may be blind.
func (w *writer) pin(ctx context.Context, tx pgx.Tx) error {
	also := &pgx.Batch{}
	if w.ExpectNew && w.level == trusting && !slices.ContainsFunc(w.items, func(it *item) bool { return it.kind != stored }) {
		also.Queue(`
			SELECT NOT EXISTS (SELECT FROM freshet.marks WHERE entity_id = $1)
			   AND NOT EXISTS (SELECT FROM freshet.failures WHERE entity_id = $1)`, w.table.ID,
		).QueryRow(func(row pgx.Row) error { return row.Scan(&w.blind) })
	}
	return w.table.pin(ctx, tx, also)
}

// pending is an item that may change its row.
type pending struct {
	*item
	ref *refState // nil for a ref that SyncMeta lacks
	row *row      // nil if it leaves the user's table alone
	// held says that local edits keep part of the answer out of the row, so the
	// same answer must not be taken for "unchanged" next time.
	held bool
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
		if ref := refs[it.id]; w.settled(it, ref) {
			result.Unchanged++
		} else {
			work, changed = append(work, pending{item: it, ref: ref}), append(changed, it)
		}
	}
	if len(work) == 0 {
		return nil
	}
	if w.convert(changed); w.drift.any() {
		return errDrift
	}
	rows, err := w.rows(ctx, tx, work)
	if err != nil {
		return err
	}
	if err := w.insertRefs(ctx, tx, work, result); err != nil {
		return err
	}
	inserts, existing := splitNew(rows)
	changes, err := w.table.saveRows(ctx, tx, existing)
	if err != nil {
		return err
	}
	if err := w.table.insertRows(ctx, tx, inserts); err != nil {
		return err
	}
	if err := w.updateRefs(ctx, tx, work, result); err != nil {
		return err
	}
	if err := w.keepOriginals(ctx, tx, work); err != nil {
		return err
	}
	w.count(work, result)
	if err := w.wantTargets(ctx, tx, rows, result); err != nil {
		return err
	}
	if err := changelog.Append(ctx, tx, w.table.Source.Name, w.table.Entity.Name, changes); err != nil {
		return err
	}
	return w.table.logInserts(ctx, tx, inserts)
}

// settled reports whether stamping the ref was all that the item called for.
func (w *writer) settled(it *item, ref *refState) bool {
	switch {
	case it.kind == unchanged:
		return true
	case ref != nil && ref.syncedAt.After(it.began):
		return true // a newer answer is stored
	case !w.own():
		// A named loader adds to a record. Only where nothing else does, it makes one.
		return (ref == nil || ref.state != live) && w.table.Slots[ownSlot].Active
	default:
		return ref != nil && it.kind == stored && ref.hash.Valid && ref.hash.Int64 == it.hash && !w.Rebuild &&
			(w.loader != GetLoader || ref.validator == it.validator)
	}
}

// rows locks the existing rows of the work and returns what each should become.
func (w *writer) rows(ctx context.Context, tx pgx.Tx, work []pending) ([]*row, error) {
	t := w.table
	rows := make([]*row, len(work))
	slab := make([]row, len(work))
	var known []string
	for i, p := range work {
		if p.problem != nil {
			return nil, recordError{p.problem}
		}
		p.values[t.deletedAt()], p.values[t.rescued()] = nil, nil
		slab[i] = row{id: p.id, values: p.values}
		rows[i] = &slab[i]
		if p.ref != nil || p.kind == gone || w.level > trusting {
			known = append(known, p.id)
		}
	}
	var old map[string][][]byte
	var held map[string][]string
	if len(known) > 0 {
		var err error
		if old, err = t.readRows(ctx, tx, known, append(t.columnsOf(rows), t.deletedAt(), t.rescued()), WriterLock); err != nil {
			return nil, err
		}
		if w.store.Held != nil {
			if held, err = w.store.Held(ctx, tx, t, known); err != nil {
				return nil, err
			}
		}
	}
	for i := range work {
		p, r := &work[i], rows[i]
		if r.old = old[p.id]; r.old == nil && p.kind == gone {
			continue
		}
		p.row = r
		w.complete(p.item, r, p.ref != nil && p.ref.state != wanted)
		if len(held[p.id]) > 0 {
			r.values = slices.Clone(r.values)
			for _, name := range held[p.id] {
				if c, ok := t.byColumn[name]; ok && r.old != nil {
					r.values[c] = nil
				}
			}
			p.held = true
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
func (w *writer) complete(it *item, r *row, known bool) {
	deletedAt, rescued := w.table.deletedAt(), w.table.rescued()
	var oldRescued []byte
	wasDeleted := false
	if r.old != nil {
		wasDeleted = !isNull(r.old[deletedAt])
		if !isNull(r.old[rescued]) {
			oldRescued = r.old[rescued]
		}
	}
	if it.kind != gone && (oldRescued != nil || it.misfits != nil) {
		r.values[rescued] = w.rescuedValue(it, oldRescued)
	}
	switch deleted := it.deleted(); {
	case !w.own() || deleted == wasDeleted && (r.old != nil || deleted || !known):
	case deleted:
		r.values[deletedAt] = fmt.Appendf(nil, `"%s+00:00"`, it.began.UTC().Format("2006-01-02T15:04:05.999999"))
	default:
		r.values[deletedAt] = null // also for a row that comes back after it was removed, whose deletion is in the change log
	}
}

func (it *item) deleted() bool { return it.kind == gone || it.tombstone }

func (w *writer) count(work []pending, result *Result) {
	for _, p := range work {
		switch r := p.row; {
		case r == nil || !r.changed:
			result.Unchanged++
			continue
		case p.deleted() && r.values[w.table.deletedAt()] != nil:
			result.Deleted++
		case r.old == nil:
			result.Inserted++
		default:
			result.Updated++
		}
		result.Rescued += int64(len(p.misfits))
		if result.Repaired += p.repaired; p.repaired > 0 {
			result.Warnings = result.Warnings.With(fmt.Sprintf("%s: NUL or invalid Unicode in some values is stored as U+FFFD", w.table))
		}
		for name := range p.misfits {
			warning := fmt.Sprintf("%s: the table is too wide for some fields; their values are in _rescued", w.table)
			if i, ok := w.table.byColumn[name]; ok && !p.wide {
				warning = fmt.Sprintf("%s: some values of %s are not of type %s; they are in _rescued", w.table, name, w.table.Columns[i].Type)
			}
			result.Warnings = result.Warnings.With(warning)
		}
	}
}

// admit returns the items that the batch may write, and counts the others.
//
// A collection may say less about a child than the child's own list or get, so
// it stands in for them only as far as it can: it leaves alone what the list
// supplies, and has get load the children for which it lacks a field.
func (w *writer) admit(ctx context.Context, tx pgx.Tx, result *Result) ([]*item, error) {
	e := w.table.Entity
	taken := "state <> 0"
	switch {
	case len(w.items) == 0:
		return nil, nil
	case w.child && e.Get != nil && !w.covers():
		return nil, w.want(ctx, tx, w.table, idsOf(w.items), result)
	case w.child && e.List != nil && e.Get == nil:
		taken += " AND synced[1] IS DISTINCT FROM listed_at"
	case w.child && e.List != nil, w.InsertOnly:
	default:
		return w.items, nil
	}
	ids, err := collect[string](ctx, tx, `SELECT id FROM `+w.table.RefsSQL()+` WHERE id = ANY ($1) AND `+taken, idsOf(w.items))
	if w.InsertOnly && len(ids) > 0 {
		// A row that was removed by SQL is missing, whatever SyncMeta knows of its ref.
		var rows map[string][][]byte
		rows, err = w.table.readRows(ctx, tx, ids, nil, NoLock)
		ids = slices.DeleteFunc(ids, func(id string) bool { return rows[id] == nil })
	}
	if err != nil || len(ids) == 0 {
		return w.items, err
	}
	result.Unchanged += int64(len(ids))
	slices.Sort(ids)
	return slices.DeleteFunc(slices.Clone(w.items), func(it *item) bool {
		_, found := slices.BinarySearch(ids, it.id)
		return found
	}), nil
}

// covers reports whether the batch has a key for each of the entity's own fields.
func (w *writer) covers() bool {
	for _, f := range w.table.Fields() {
		if f.Slot == ownSlot && !slices.ContainsFunc(w.items, func(it *item) bool { return lookup(text(it.record), f.path()) != "" }) {
			return false
		}
	}
	return true
}

func idsOf(items []*item) []string {
	ids := make([]string, len(items))
	for i, it := range items {
		ids[i] = it.id
	}
	return ids
}

// beganOf returns when each item's request began, or one time if they share it.
func beganOf(items []*item) []time.Time {
	if !slices.ContainsFunc(items, func(it *item) bool { return !it.began.Equal(items[0].began) }) {
		return []time.Time{items[0].began}
	}
	times := make([]time.Time, len(items))
	for i, it := range items {
		times[i] = it.began
	}
	return times
}
