package replica

import (
	"context"
	"encoding/json"
	"maps"
	"slices"
	"strconv"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/changes/replica/record"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/mirror/usertable"
	"github.com/freshet-sync/freshet/loaders"
)

// review is what the site that owns the API does with another site's edit. What
// the source can be told is applied and enters the outbox. The rest is answered:
// the site publishes the values it has, under a greater id.
//
// deletion is the stamp that _deleted_at had before the change.
func (m *merger) review(r *target, c *arrival, wins []win, deletion uuid.UUID) {
	id := c.id
	if r.replacement != nil {
		// The temporary record's tombstone is later than a delete made before it arrived.
		if at := slices.IndexFunc(c.Fields, func(f record.Field) bool { return f.Name == catalog.DeletedAt }); at >= 0 && later(deletion, c.id) {
			if value, fits := fromWire(loaders.Timestamp, c.Fields[at].Value); fits && !isNull(value) {
				wins = append(wins, win{r.column(catalog.DeletedAt), value})
			}
		}
		wins = slices.DeleteFunc(wins, func(w win) bool {
			revives := w.Column == catalog.DeletedAt && isNull(w.value)
			if revives {
				r.refuse(w.Field)
			}
			return revives
		})
		r, id = r.replacement, uuid.Nil
	}
	accepted, refused, kind := r.sort(wins, deletion)
	answered := false
	for _, w := range refused {
		if id != uuid.Nil && (r.row == nil || r.differs(w)) {
			answered = true
			r.refuse(w.Field)
		}
	}
	if answered {
		m.counts.Answered++
	}
	if kind == "" {
		return
	}
	before := r.json()
	if !r.apply(accepted, id, c.author) {
		return
	}
	m.counts.Merged++
	m.counts.Queued++
	if t := r.entity.table; before == nil && len(t.Key) == 1 && madeUp(r.id) {
		m.edits.Queue(`INSERT INTO freshet.temporary_ids (entity_id, id, columns) VALUES ($1, $2, ARRAY[$3]) ON CONFLICT DO NOTHING`,
			t.ID, r.id, t.Columns[t.Key[0]].Column)
	}
	m.edits.Queue(`SELECT freshet.queue_edit($1, $2, $3)`, r.entity.table.ID, before, r.json())
}

// sort divides the fields of an edit into those that make an operation the
// source accepts, of the returned kind, and the others.
func (r *target) sort(wins []win, deletion uuid.UUID) (accepted, refused []win, kind string) {
	write := r.entity.table.Entity.Write
	if write == nil {
		return nil, wins, ""
	}
	deleted := find(wins, catalog.DeletedAt)
	deletes, revives := !isNull(deleted), deleted != nil && isNull(deleted)
	pendingDelete := r.row != nil && !isNull(r.row[catalog.DeletedLocallyAt])
	switch {
	case isLive(r.row) && deletes && write.Delete != nil:
		kind = "delete"
	case isLive(r.row) && write.Update != nil:
		kind = "update"
	case isLive(r.row) || pendingDelete || write.Create == nil:
	case revives, r.row == nil && !deletes && deletion == uuid.Nil:
		kind = "create"
	}
	for _, w := range wins {
		switch {
		case w.Column == catalog.DeletedAt && kind == "delete":
			// The source's confirmation sets _deleted_at.
			accepted = append(accepted, win{r.column(catalog.DeletedLocallyAt), w.value})
		case w.Column == catalog.DeletedAt && deletes && pendingDelete:
		case w.Column == catalog.DeletedAt && kind == "create",
			placeOf(w.Field) >= len(ownColumns) && (kind == "create" || kind == "update"):
			accepted = append(accepted, w)
		case kind != "create" || r.row != nil || !isNull(w.value):
			refused = append(refused, w)
		}
	}
	return accepted, refused, kind
}

func (r *target) refuse(f *catalog.Field) {
	if r.refused == nil {
		r.refused = map[*catalog.Field]bool{}
	}
	r.refused[f] = true
}

// json returns the whole row as to_jsonb would, or nil.
func (r *target) json() json.RawMessage {
	if r.row == nil {
		return nil
	}
	var object []byte
	for _, c := range r.entity.table.Columns {
		value := r.row[c.Column]
		if value == nil {
			value = null
		}
		object = appendMember(object, c.Column, value)
	}
	return object
}

// madeUp reports whether an id is of the kind that a local table gives a row
// that is inserted without one. The source is then left to choose the real one.
func madeUp(id string) bool {
	if n, err := strconv.ParseInt(id, 10, 64); err == nil {
		return n >= 1<<47 && n < 1<<53
	}
	parsed, err := uuid.Parse(id)
	return err == nil && parsed.Version() == 4
}

// followReplacements finds the records that the source has given another id
// since the edits were made, and locks them under that id.
func (m *merger) followReplacements(ctx context.Context, e *entityMerge) error {
	replaced := map[string]string{}
	var old, real string
	rows, _ := m.tx.Query(ctx, `
		SELECT id, replaced_by FROM freshet.temporary_ids WHERE entity_id = $1 AND id = ANY ($2) AND replaced_by <> id`,
		e.table.ID, refsOf(e.changes))
	_, err := pgx.ForEachRow(rows, []any{&old, &real}, func() error {
		replaced[old] = real
		return nil
	})
	if err != nil || len(replaced) == 0 {
		return err
	}
	if err := m.lockRows(ctx, e, slices.Collect(maps.Values(replaced))); err != nil {
		return err
	}
	for old, real := range replaced {
		if e.records[old].row == nil && e.records[real].row != nil {
			e.records[old].replacement = e.records[real]
		}
	}
	return nil
}

// answer makes the refused fields outgoing, with the values they have here. No
// row changes, so the change log does not hear of it.
func (m *merger) answer(ctx context.Context, e *entityMerge) (err error) {
	var next func() uuid.UUID
	for _, r := range e.records {
		if r.refused == nil {
			continue
		}
		if next == nil {
			if next, err = mint(ctx, m.tx); err != nil {
				return err
			}
		}
		id, row, refused := next(), r.row, r.refused
		if row == nil {
			row, refused = usertable.Values{catalog.DeletedAt: timestamp(timeOf(id))}, map[*catalog.Field]bool{r.column(catalog.DeletedAt): true}
		}
		change := record.Change{ID: id.String(), Author: m.author.String(), Entity: e.table.Entity.Name, RecordID: r.id}
		for f := range refused {
			r.stamps.raise(placeOf(f), id)
			change.Fields = append(change.Fields, fieldOf(f.Column, f.Type, row))
		}
		m.out.add(change)
	}
	if len(e.reserved) > 0 {
		err = syncmeta.Forget(ctx, m.tx, e.table, e.reserved)
	}
	return err
}
