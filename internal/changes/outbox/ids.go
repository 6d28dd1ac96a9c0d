package outbox

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/changelog"
	"github.com/freshet-sync/freshet/internal/mirror/store"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/mirror/usertable"
	"github.com/freshet-sync/freshet/loaders"
)

// keyEquals returns the condition or, with ", ", the assignments that compare a
// table's key with the text array in the given parameter.
func keyEquals(t *catalog.Table, param int, separator string) string {
	parts := make([]string, len(t.Key))
	for i, c := range t.Key {
		parts[i] = fmt.Sprintf("%s = ($%d::text[])[%d]::%s", db.Quote(t.Columns[c].Column), param, i+1, column.SQLType(t.Columns[c].Type))
	}
	return strings.Join(parts, separator)
}

// replaceID moves a created record, with its other operations, to the id that the source gave it.
func (o *Outbox) replaceID(ctx context.Context, tx pgx.Tx, t *catalog.Table, old, id string) error {
	rows, err := usertable.Read(ctx, tx, t, []string{old, id}, usertable.WriterLock)
	if err != nil {
		return err
	}
	var changes []changelog.Change
	loaded := rows[id] != nil
	if loaded && rows[old] != nil {
		// A load brought the record first, or the source uses a deleted record's id again.
		if loaded, err = mergeRows(ctx, tx, t, old, id); err != nil {
			return err
		}
	}
	if !loaded {
		// An update of the key, unlike a new row, takes users' own columns and foreign keys along.
		_, err = tx.Exec(ctx, `UPDATE `+t.SQL()+` SET `+keyEquals(t, 1, ", ")+` WHERE `+keyEquals(t, 2, " AND "), t.SplitID(id), t.SplitID(old))
		if err == nil {
			rows, err = usertable.Read(ctx, tx, t, []string{id}, usertable.NoLock)
		}
		if rows[id] != nil {
			values, _ := json.Marshal(rows[id]) // they came from PostgreSQL as JSON
			changes = []changelog.Change{{ID: id, Insert: true, Values: values}}
		}
	} else if rows[old] != nil {
		changes, err = store.ApplyEdits(ctx, tx, t, []store.Edit{{ID: id, Values: rows[old]}})
	}
	if err != nil {
		return err
	}
	replaced := fmt.Appendf(nil, `{"_replaced_by":%s,"_deleted_at":%s}`, column.AppendString(nil, id), timestamp(time.Now()))
	if err := changelog.Append(ctx, tx, t.Source.Name, t.Entity.Name, append(changes, changelog.Change{ID: old, Values: replaced})); err != nil {
		return err
	}
	if _, err := syncmeta.Reserve(ctx, tx, t, id); err != nil {
		return err
	}
	if err := syncmeta.ForgetLocal(ctx, tx, t, old); err != nil {
		return err
	}
	batch := &pgx.Batch{}
	batch.Queue(`UPDATE freshet.outbox SET record_id = $3 WHERE entity_id = $1 AND record_id = $2`, t.ID, old, id)
	batch.Queue(`
		UPDATE freshet.temporary_ids SET replaced_by = $3, replaced_at = clock_timestamp()
		WHERE entity_id = $1 AND id = $2`, t.ID, old, id)
	if err := tx.SendBatch(ctx, batch).Close(); err != nil {
		return err
	}
	return o.replaceReferences(ctx, tx, t, old, id)
}

// abandon removes a record whose create is given up, with its later operations.
func abandon(ctx context.Context, tx pgx.Tx, t *catalog.Table, op *operation, live bool) error {
	if _, err := tx.Exec(ctx, `DELETE FROM freshet.outbox WHERE entity_id = $1 AND record_id = $2 AND seq > $3`, t.ID, op.RecordID, op.Seq); err != nil {
		return err
	}
	if !op.Temporary {
		// Its id may be one that the source has or had, whose row must stay.
		err := edit(ctx, tx, t, op.RecordID, usertable.Values{catalog.DeletedAt: timestamp(time.Now()), catalog.DeletedLocallyAt: null})
		if err == nil && live {
			err = syncmeta.MarkEdited(ctx, tx, t, op.RecordID, nil)
		}
		return err
	}
	batch := &pgx.Batch{}
	batch.Queue(`
		WITH removed AS (DELETE FROM `+t.SQL()+` t WHERE `+keyEquals(t, 1, " AND ")+` RETURNING freshet.mirrored($2, to_jsonb(t.*)) AS old)
		SELECT freshet.log_edit($2, $3, old, jsonb_build_object('_deleted_at', clock_timestamp())) FROM removed`,
		t.SplitID(op.RecordID), t.ID, op.RecordID)
	batch.Queue(`UPDATE freshet.temporary_ids SET replaced_at = clock_timestamp() WHERE entity_id = $1 AND id = $2`, t.ID, op.RecordID)
	if err := tx.SendBatch(ctx, batch).Close(); err != nil {
		return err
	}
	return syncmeta.ForgetLocal(ctx, tx, t, op.RecordID)
}

// replaceReferences puts a record's real id wherever the fields that refer to
// its entity hold the old one. Only a pending edit can have put that there.
func (o *Outbox) replaceReferences(ctx context.Context, tx pgx.Tx, target *catalog.Table, old, id string) error {
	for _, e := range target.Source.Entities {
		if e.Write == nil || !slices.ContainsFunc(e.Fields, func(f loaders.Field) bool { return f.Ref == target.Entity.Name }) {
			continue
		}
		t, err := o.catalog.TableIn(ctx, tx, target.Source, e.Name)
		if err != nil {
			return err
		}
		for _, f := range t.Fields() {
			if f.Ref == target.Entity.Name {
				if err := replaceInField(ctx, tx, t, f, old, id); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func replaceInField(ctx context.Context, tx pgx.Tx, t *catalog.Table, f catalog.Field, old, id string) error {
	spellings := []string{string(column.AppendString(nil, old))}
	if column.Infer(old) == loaders.Integer && json.Valid([]byte(old)) {
		spellings = append(spellings, old)
	}
	var patterns []string
	for _, spelling := range spellings {
		name := column.AppendString(nil, f.Column)
		patterns = append(patterns, fmt.Sprintf(`{%s:%s}`, name, spelling), fmt.Sprintf(`{%s:[%s]}`, name, spelling))
	}
	// OFFSET has the values looked up in their index, not in every operation of the entity.
	ops, err := query(ctx, tx, `
		SELECT `+operationColumns+`
		FROM (SELECT * FROM freshet.outbox WHERE changes @> ANY ($2::text[]::jsonb[]) OFFSET 0) o
		JOIN freshet.entities e ON e.id = o.entity_id
		WHERE o.entity_id = $1`, t.ID, patterns)
	if err != nil {
		return err
	}
	ids := map[string]string{old: id}
	for _, op := range ops {
		if err := syncmeta.Lock(ctx, tx, t, op.RecordID); err != nil {
			return err
		}
		value := substitute(op.Changes[f.Column], f.Type, ids)
		if _, err := tx.Exec(ctx, `UPDATE freshet.outbox SET changes = changes || $2 WHERE seq = $1`, op.Seq, usertable.Values{f.Column: value}); err != nil {
			return err
		}
		if f.KeyPart > 0 {
			continue // the row moves when its own create is answered
		}
		rows, err := usertable.Read(ctx, tx, t, []string{op.RecordID}, usertable.WriterLock)
		if err == nil && rows[op.RecordID] != nil {
			err = edit(ctx, tx, t, op.RecordID, usertable.Values{f.Column: substitute(rows[op.RecordID][f.Column], f.Type, ids)})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// substitute replaces ids in a ref field's value: one id, or a list of them.
func substitute(value json.RawMessage, as loaders.Type, ids map[string]string) json.RawMessage {
	parsed := gjson.ParseBytes(value)
	if parsed.IsArray() {
		items := []json.RawMessage{}
		for _, item := range parsed.Array() {
			items = append(items, substitute(json.RawMessage(item.Raw), as, ids))
		}
		list, _ := json.Marshal(items) // every item is valid JSON
		return list
	}
	id, ok := ids[parsed.String()]
	numeric := json.Valid([]byte(id)) && column.Infer(id) == loaders.Integer
	switch {
	case !ok || parsed.Type == gjson.Number && !numeric && as != loaders.JSON:
		return value
	case parsed.Type == gjson.Number && numeric:
		return json.RawMessage(id)
	}
	return column.AppendString(nil, id)
}

// followReplacedIDs puts real ids in place of the temporary ones that an edit
// used after they had been replaced.
func (a *attempt) followReplacedIDs(ctx context.Context) error {
	for _, f := range a.table.Fields() {
		if f.Ref == "" || a.op.Changes[f.Column] == nil {
			continue
		}
		var used []string
		for _, value := range gjson.ParseBytes(a.op.Changes[f.Column]).Array() {
			used = append(used, value.String())
		}
		ids, err := replacements(ctx, a.pool, a.op.Source, f.Ref, used)
		if err != nil {
			return err
		}
		for _, old := range slices.Sorted(maps.Keys(ids)) {
			if ids[old] == "" {
				return loaders.Permanent(errors.New(f.Column + " refers to " + old + ", a record whose create was discarded"))
			}
		}
		a.op.Changes[f.Column] = substitute(a.op.Changes[f.Column], f.Type, ids)
	}
	return nil
}

// replacements returns the real ids of those among ids that were temporary;
// empty for a record that never got one.
func replacements(ctx context.Context, q db.Querier, source, entity string, ids []string) (map[string]string, error) {
	rows, _ := q.Query(ctx, `
		SELECT i.id, coalesce(i.replaced_by, '') FROM freshet.temporary_ids i JOIN freshet.entities e ON e.id = i.entity_id
		WHERE e.source = $1 AND e.name = $2 AND i.id = ANY ($3) AND i.replaced_at IS NOT NULL`, source, entity, ids)
	found := map[string]string{}
	var old, id string
	_, err := pgx.ForEachRow(rows, []any{&old, &id}, func() error {
		found[old] = id
		return nil
	})
	return found, err
}

// Locate returns the id that a record has now, given one that may have been
// temporary, and whether its create is still in the outbox.
func Locate(ctx context.Context, q db.Querier, t *catalog.Table, given string) (id string, unsent bool, err error) {
	if t.Entity.Write == nil {
		return given, false, nil
	}
	err = q.QueryRow(ctx, `
		SELECT coalesce((SELECT replaced_by FROM freshet.temporary_ids WHERE entity_id = $1 AND id = $2), $2),
		       EXISTS (SELECT FROM freshet.outbox WHERE entity_id = $1 AND record_id = $2 AND kind = 'create')`,
		t.ID, given).Scan(&id, &unsent)
	return id, unsent, err
}
