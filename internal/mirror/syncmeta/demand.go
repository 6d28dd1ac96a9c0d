package syncmeta

import (
	"context"
	"slices"
	"time"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
)

// OlderThan returns the slots that have to be loaded before a ref can be read as
// no older than bound. An invalidation counts unless a load that began after
// asked has been stored, or a stream of them would keep the reader waiting.
func OlderThan(ctx context.Context, q db.Querier, t *catalog.Table, id string, bound, asked time.Time) ([]int16, error) {
	states, err := States(ctx, q, t, []string{id})
	if err != nil {
		return nil, err
	}
	if states[id] == nil {
		slots, err := absenceOlderThan(ctx, q, t, id, bound, asked)
		if err != nil {
			return nil, err
		}
		// A ref that a load has added meanwhile would pass for one that is known not to exist.
		if states, err = States(ctx, q, t, []string{id}); err != nil || states[id] == nil {
			return slots, err
		}
	}
	var slots []int16
	for _, f := range t.Fields() {
		s, synced := states[id][f.Column]
		if synced && (s.SyncedAt.IsZero() || s.Invalidated && s.SyncedAt.Before(asked) || !f.Static && s.SyncedAt.Before(bound)) {
			slots = append(slots, f.Slot)
		}
	}
	slices.Sort(slots)
	return slices.Compact(slots), nil
}

// absenceOlderThan is OlderThan for a ref that is unknown or deleted. That too is an answer of some age.
func absenceOlderThan(ctx context.Context, q db.Querier, t *catalog.Table, id string, bound, asked time.Time) (slots []int16, err error) {
	var at time.Time
	var marked bool
	err = q.QueryRow(ctx, `
		SELECT coalesce(greatest((SELECT listed_at FROM `+refs(t)+` WHERE id = $1),
		                         (SELECT scanned_at FROM freshet.lists WHERE entity_id = $2 AND $3)), $4),
		       EXISTS (SELECT FROM freshet.marks WHERE entity_id = $2 AND `+isOwn+` AND id = $1)`,
		id, t.ID, t.Entity.Get == nil, time.Time{}).Scan(&at, &marked)
	loadable := t.Entity.List != nil || t.Entity.Get != nil
	for _, slot := range t.Slots {
		if slot.Number == catalog.OwnSlot && loadable && (at.Before(bound) || marked && at.Before(asked)) ||
			!t.Slots[catalog.OwnSlot].Active && t.Loader(slot.Name) != nil {
			slots = append(slots, slot.Number)
		}
	}
	return slots, err
}

// UnderWay returns the database's time, and the loaders that are then serving a mark of the ref.
func UnderWay(ctx context.Context, q db.Querier, t *catalog.Table, id string) (now time.Time, loaders map[string]bool, err error) {
	var slots []int16
	// Naming every slot lets the primary key find the marks.
	err = q.QueryRow(ctx, `
		SELECT clock_timestamp(), ARRAY(
			SELECT slot FROM freshet.marks
			WHERE entity_id = $1 AND slot = ANY (ARRAY(SELECT generate_series(0, $3 - 1)::smallint)) AND id = $2 AND task_id IS NOT NULL)`,
		t.ID, id, len(t.Slots)).Scan(&now, &slots)
	loaders = map[string]bool{}
	for _, slot := range slots {
		loaders[t.LoaderOf(slot)] = true
	}
	return now, loaders, err
}

// Demand has the loader of a slot load a ref at once, unless a load that began
// after bound has been stored by then. Callers share one load, and a failing ref
// is tried at most once a second.
func Demand(ctx context.Context, q db.Querier, t *catalog.Table, id string, slot int16, bound time.Time) error {
	_, err := q.Exec(ctx, `
		INSERT INTO freshet.marks AS m (entity_id, slot, id, at) VALUES ($1, $2, $3, $4)
		ON CONFLICT (entity_id, slot, id) DO UPDATE
		SET at = greatest(m.at, excluded.at), bulk = false,
		    due_at = least(m.due_at, greatest(clock_timestamp(), (
				SELECT failed_at + interval '1 s' FROM freshet.failures f
				WHERE (f.entity_id, f.slot, f.id) = (m.entity_id, m.slot, m.id))))`,
		t.ID, slot, id, Latest(bound, t.Since(slot)))
	return err
}
