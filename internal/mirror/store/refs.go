package store

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"
	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/internal/db"
)

// The states of a ref.
const (
	wanted  int16 = 0
	live    int16 = 1
	deleted int16 = 2
)

// refState is a ref's row of SyncMeta, after it was stamped.
type refState struct {
	state     int16
	hash      pgtype.Int8
	syncedAt  time.Time
	validator string
}

// stamp gives the known refs of the items their new sync time, unless they have
// a later one, and clears the marks and failures that the answers settle.
func (w *writer) stamp(ctx context.Context, tx pgx.Tx, items []*item, result *Result) (map[string]*refState, error) {
	if w.blind {
		return nil, nil
	}
	t, ids, times := w.table, idsOf(items), beganOf(items)
	began := `($2::timestamptz[])[1]`
	if len(times) > 1 {
		began = `($2::timestamptz[])[array_position($1::text[], id)]`
	}
	sets := make([]string, len(w.slots))
	for i, slot := range w.slots {
		sets[i] = fmt.Sprintf("%[1]s = greatest(%[1]s, %s)", timeSQL(slot), began)
	}
	refs := map[string]*refState{}
	batch := &pgx.Batch{}
	if !w.PassBegan.IsZero() {
		batch.Queue(`
			SELECT EXISTS (
				SELECT FROM `+t.RefsSQL()+`
				WHERE id = ANY ($1) AND listed_at >= $2 AND listed_at IS DISTINCT FROM synced[1])`, ids, w.PassBegan,
		).QueryRow(func(row pgx.Row) error { return row.Scan(&result.Relisted) })
	}
	// A named loader's answer for a ref that is not live is dropped, so it settles nothing.
	only, onlyMarks := "", ""
	if !w.own() && t.Slots[ownSlot].Active {
		only, onlyMarks = " AND state = 1", ` AND (SELECT state FROM `+t.RefsSQL()+` WHERE id = marks.id) = 1`
	}
	batch.Queue(fmt.Sprintf(`
		UPDATE %s SET %s WHERE id = ANY ($1)%s
		RETURNING id, state, hash, %s, coalesce(validators ->> '%d', '')`,
		t.RefsSQL(), strings.Join(sets, ", "), only, timeSQL(w.slots[0]), w.slots[0]), ids, times,
	).Query(func(rows pgx.Rows) error {
		var id string
		var ref refState
		_, err := pgx.ForEachRow(rows, []any{&id, &ref.state, &ref.hash, &ref.syncedAt, &ref.validator}, func() error {
			refs[id] = new(ref)
			return nil
		})
		return err
	})
	batch.Queue(`
		WITH cleared AS (
			DELETE FROM freshet.failures
			WHERE entity_id = $3 AND slot = ANY ($4) AND id = ANY ($1)
			  AND EXISTS (SELECT FROM freshet.failures WHERE entity_id = $3))
		DELETE FROM freshet.marks
		WHERE entity_id = $3 AND slot = ANY ($4) AND id = ANY ($1) AND at < `+began+onlyMarks+`
		  AND EXISTS (SELECT FROM freshet.marks WHERE entity_id = $3)
		RETURNING clock_timestamp() - first_at`, ids, times, t.ID, w.slots,
	).Query(func(rows pgx.Rows) (err error) {
		result.lags, err = pgx.AppendRows(result.lags, rows, pgx.RowTo[time.Duration])
		return err
	})
	return refs, tx.SendBatch(ctx, batch).Close()
}

// after returns the ref's state and hash once p is written.
func (w *writer) after(p pending) (state int16, hash pgtype.Int8) {
	switch {
	case !w.own() && p.ref != nil:
		return live, p.ref.hash
	case !w.own():
		return live, hash
	}
	hash = pgtype.Int8{Int64: p.hash, Valid: p.kind == stored && !p.held}
	if p.deleted() {
		return deleted, hash
	}
	return live, hash
}

// insertRefs adds the refs that SyncMeta lacks. COPY would take longer: for rows
// this narrow it sets up a thousand buffers, at a cost that grows with their square.
func (w *writer) insertRefs(ctx context.Context, tx pgx.Tx, work []pending, result *Result) error {
	items, hashes := make([]*item, 0, len(work)), make([]pgtype.Int8, 0, len(work))
	var states []int16      // ends at the last one that is not live
	var validators []string // ends at the last one
	for _, p := range work {
		if p.ref != nil {
			continue
		}
		state, hash := w.after(p)
		if state == live {
			result.live++
		} else {
			states = append(append(states, slices.Repeat([]int16{live}, len(items)-len(states))...), state)
		}
		if p.validator != "" {
			validators = append(append(validators, make([]string, len(items)-len(validators))...), db.Text(p.validator))
		}
		items, hashes = append(items, p.item), append(hashes, hash)
	}
	if result.NewRefs += len(items); len(items) == 0 {
		return nil
	}
	columns, times := make([]string, len(w.slots)), make([]string, len(w.slots))
	for i, slot := range w.slots {
		columns[i], times[i] = timeSQL(slot), `coalesce(began, ($5::timestamptz[])[1])`
	}
	_, err := tx.Exec(ctx, fmt.Sprintf(`
		INSERT INTO %s (id, state, hash, validators, %s)
		SELECT id, coalesce(state, 1), hash, CASE WHEN validator <> '' THEN jsonb_build_object('%d', validator) END, %s
		FROM (SELECT unnest($1::text[]) AS id, unnest($2::smallint[]) AS state, unnest($3::bigint[]) AS hash,
		             unnest($4::text[]) AS validator, unnest($5::timestamptz[]) AS began) u`,
		w.table.RefsSQL(), strings.Join(columns, ", "), w.slots[0], strings.Join(times, ", ")),
		idsOf(items), states, hashes, validators, beganOf(items))
	return err
}

// updateRefs saves the state, hash and validator of the known refs where they changed.
// A deleted ref loses its named loaders' times, since its marks for them are
// dropped: if it comes back, they are loaded again.
func (w *writer) updateRefs(ctx context.Context, tx pgx.Tx, work []pending, result *Result) error {
	var ids, validators, left []string
	var states []int16
	var hashes []pgtype.Int8
	for _, p := range work {
		if p.ref == nil {
			continue
		}
		state, hash := w.after(p)
		validator := p.validator
		switch {
		case p.held:
			validator = ""
		case w.loader == ListLoader && (p.row == nil || !p.row.changed):
			validator = p.ref.validator // get's still describes the row
		}
		if !w.own() && state == p.ref.state && validator == p.ref.validator {
			continue
		}
		if state == live {
			result.live++
		}
		if p.ref.state == live {
			result.live--
		}
		if p.ref.state == live && state == deleted {
			left = append(left, p.id)
		}
		ids, states, hashes, validators = append(ids, p.id), append(states, state), append(hashes, hash), append(validators, validator)
	}
	if len(ids) == 0 {
		return nil
	}
	_, err := tx.Exec(ctx, `
		WITH forgotten AS (
			DELETE FROM freshet.failures
			WHERE entity_id = $6 AND id = ANY (ARRAY(SELECT id FROM unnest($1::text[], $2::smallint[]) u(id, state) WHERE state = 2))
			  AND 2 = ANY ($2))
		UPDATE `+w.table.RefsSQL()+` r
		SET state = u.state, hash = u.hash,
		    synced = CASE WHEN u.state = 2 THEN ARRAY[synced[1]] ELSE synced END,
		    validators = CASE WHEN u.validator = '' THEN nullif(validators - $5, '{}')
		                      ELSE coalesce(validators, '{}') || jsonb_build_object($5::text, u.validator) END
		FROM unnest($1::text[], $2::smallint[], $3::bigint[], $4::text[]) u(id, state, hash, validator)
		WHERE r.id = u.id`, ids, states, hashes, validators, strconv.Itoa(int(w.slots[0])), w.table.ID)
	if err != nil {
		return err
	}
	return w.store.leaveParents(ctx, tx, w.table, left)
}

// wantTargets notes the targets of the rows' ref fields that are not yet known.
func (w *writer) wantTargets(ctx context.Context, tx pgx.Tx, rows []*row, result *Result) error {
	for i, f := range w.table.Fields() {
		e := w.table.Source.Entity(f.Ref)
		if f.Ref == "" || e == nil || e.List == nil && e.Get == nil {
			continue
		}
		var values []string
		for _, r := range rows {
			if r.values[i] != nil {
				for _, value := range gjson.ParseBytes(r.values[i]).Array() { // one id, or a list of them
					values = append(values, value.Raw)
				}
			}
		}
		if len(values) == 0 {
			continue
		}
		target, err := w.store.TableIn(ctx, tx, w.table.Source, f.Ref)
		if errors.Is(err, ErrNotApplied) {
			continue
		} else if err != nil {
			return err
		}
		var ids []string
		for _, value := range values {
			if id, err := keyText(&target.Columns[target.Key[0]], value); err == nil {
				ids = append(ids, id)
			}
		}
		if err := w.want(ctx, tx, target, ids, result); err != nil {
			return err
		}
	}
	return nil
}

// want adds the ids that t lacks as refs that were never synced. Where only a
// list can load them, synced[1] keeps when, so that a later pass can tell that
// they do not exist.
func (w *writer) want(ctx context.Context, tx pgx.Tx, t *Table, ids []string, result *Result) error {
	slices.Sort(ids)
	added, err := collect[string](ctx, tx, `
		INSERT INTO `+t.RefsSQL()+` (id, state, synced)
		SELECT id, 0, CASE WHEN $2 THEN ARRAY[clock_timestamp()] END FROM unnest($1::text[]) u(id)
		WHERE NOT EXISTS (SELECT FROM `+t.RefsSQL()+` r WHERE r.id = u.id)
		ON CONFLICT DO NOTHING
		RETURNING id`, slices.Compact(ids), t.Entity.Get == nil)
	if err != nil || len(added) == 0 || !w.MarkTargets {
		return err
	}
	result.Marked = append(result.Marked, t.Entity.Name)
	_, err = t.mark(ctx, tx, idList(added), nil, false)
	return err
}
